"""The design of a scheme as least squares: the conditions, and a small weight on an objective."""

from __future__ import annotations

from functools import partial
from math import factorial

import numpy as np

from fkpde.butcher.jets import Array, all_coefficients
from fkpde.butcher.least_squares import minimise
from fkpde.butcher.tree import trees
from fkpde.butcher.unknowns import Unknowns

# A pull towards small coefficients, let go by degrees, leads most starts to a solution. A start
# skips up to two of these rounds, because the strongest pull leads nearly all to the same one.
PULLS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
# The objective's weight against the conditions. At 1e-2 it drags a scheme off its family,
# towards near-solutions with no solution beside them.
OBJECTIVE_WEIGHTS = (1e-5, 1e-6, 1e-7)
# Good schemes of orders 4 to 8 have a principal error near this, divided by (order + 1)!.
TYPICAL_ERROR = 0.1
# The price of large coefficients, against a typical error. It keeps them under about 6.
SIZE_WEIGHT = 0.02
# A gap between nodes that is this small costs as much as a typical error. One that is ten times
# smaller still shows a search that meets the conditions only by merging two nodes.
SMALL_GAP = 0.01
# A_i([]_k) is of size c_i^(k+1), so the search would neglect the early stages unless their
# conditions were scaled by a typical early node.
EARLY_NODE = 0.15
# The scaled conditions are met below this. Starts that fail stall above 1e-9.
FEASIBLE = 1e-11


class Search:
    """Seeks the scheme of least principal error, or with `squares` of least sum of squares."""

    def __init__(self, unknowns: Unknowns, order: int, embedded: int | None, squares: bool) -> None:
        self.unknowns, self.order, self.embedded, self.squares = unknowns, order, embedded, squares
        # The size of each T_r−, whose last tree is []_(r−1).
        self._count = [len(trees(r, reduced=True)) for r in range(order + 1)]
        # α/γ as in the error expansion, times |Υ|! to bring every order to the same size.
        self._scale = np.array(
            [factorial(t.order) * t.alpha / t.gamma for t in trees(order + 1, reduced=True)]
        )

    def run(self, rng: np.random.Generator) -> Array | None:
        """Search from one random start. Return the unknowns, or None if no scheme was reached."""
        x = self.unknowns.random(rng)
        for pull in PULLS[rng.integers(3) :]:
            x = minimise(partial(self._pulled, pull), x, least_gain=1e-2)
        found = self._settle(x)
        if found is None:
            return None
        x = found
        for weight in OBJECTIVE_WEIGHTS:
            x = minimise(partial(self._penalised, weight), x, 1e-12 if self.squares else 2e-3)
        improved = self._settle(x)
        return found if improved is None else improved

    def cost(self, x: Array) -> float:
        """The objective's value at a solution."""
        return float(np.sum(self._penalised(1.0, x, False) ** 2))

    def _settle(self, x: Array) -> Array | None:
        """The solution of the conditions beside x, if there is one with distinct nodes."""
        x = minimise(partial(self._pulled, 0.0), x, least_gain=0.3)
        met = np.all(np.abs(self._pulled(0.0, x, False)) < FEASIBLE)
        distinct = np.all(self._gaps(self.unknowns.jets(x, False)[1]) > SMALL_GAP / 10)
        return x if met and distinct else None

    # Each method below returns a jet of residuals.

    def _pulled(self, pull: float, x: Array, derivatives: bool) -> Array:
        a, c = self.unknowns.jets(x, derivatives)
        conditions = self._conditions(all_coefficients(a, c, self.order))
        return np.hstack([conditions, pull * self._barrier(c), pull * a[:, self.unknowns.used]])

    def _penalised(self, weight: float, x: Array, derivatives: bool) -> Array:
        if self.squares:
            return self._pulled(weight, x, derivatives)
        a, c = self.unknowns.jets(x, derivatives)
        coefficients = all_coefficients(a, c, self.order + 1)
        principal = (self._scale * coefficients[:, :, self.unknowns.stages])[:, self._count[-1] :]
        sizes = SIZE_WEIGHT * a[:, self.unknowns.used]
        objective = np.hstack([principal / TYPICAL_ERROR, sizes, self._barrier(c)])
        return np.hstack([self._conditions(coefficients), weight * objective])

    def _conditions(self, coefficients: Array) -> Array:
        parts = [self._order_conditions(coefficients[:, :, self.unknowns.stages], self.order)]
        for k in range(1, self.unknowns.stage_order):
            stages = self.unknowns.inner & (self.unknowns.orders > k)
            parts.append(coefficients[:, self._count[k + 1] - 1, stages] / EARLY_NODE ** (k + 1))
        if q := self.embedded:
            parts.append(self._order_conditions(coefficients[:, :, -1], q))
            # An estimate must see the error of plain quadrature, which is the tree []_q. Weights
            # of moderate size can make that 4^−(q+1), as Chebyshev's polynomials show.
            quadrature = 4.0**q * coefficients[:, self._count[q + 1] - 1, -1:].copy()
            quadrature[0] -= 1 / 4
            parts.append(quadrature)
        return np.hstack(parts)

    def _order_conditions(self, row: Array, r: int) -> Array:
        return np.asarray(row[:, : self._count[r]] * self._scale[: self._count[r]])

    def _barrier(self, c: Array) -> Array:
        """(SMALL_GAP / gap)² for each free gap. It is infinite once two nodes have crossed."""
        gaps = self._gaps(c)
        barrier = np.where(gaps[0] > 0, (SMALL_GAP / gaps[0]) ** 2, np.inf)
        return np.vstack([barrier, -2 * barrier / gaps[0] * gaps[1:]])

    def _gaps(self, c: Array) -> Array:
        free = self.unknowns.free_nodes
        return np.diff(c[:, : free + 2 if free else 1])
