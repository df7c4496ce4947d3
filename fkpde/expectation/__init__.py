"""The conditional expectation P(τ)g = E[g(X_τ)], and ∇, on a grid.

Arrays have the fields first and the space axes last, so space axes are counted from the end:
axis i of d is array axis i − d.
"""
