"""A call spread in Bergman's model, where borrowing costs more than lending earns.

The hedge holds S·V_S in shares, so it borrows wherever that is more than V.
"""

import numpy as np

import fkpde

problem = fkpde.Problem(
    name="Bergman's call spread",
    domain={"S": fkpde.LogInterval(80, 120)},
    time=0.25,
    params={"lend": 0.01, "borrow": 0.06, "sigma": 0.2},
    drift=lambda S, lend: lend * S,
    diffusion=lambda S, sigma: sigma**2 * S**2 / 2,
    reaction=lambda S, V, V_S, lend, borrow: (
        -lend * V + (borrow - lend) * np.maximum(S * V_S - V, 0)
    ),
    terminal={"V": lambda S: np.maximum(S - 95, 0) - 2 * np.maximum(S - 105, 0)},
    units={"t": "year"},
)

options = {"tol": 1e-5, "times": 11}
