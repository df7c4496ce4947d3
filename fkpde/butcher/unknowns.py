"""The free coefficients of a scheme that is being designed."""

from __future__ import annotations

import numpy as np

from fkpde.butcher.jets import Array

# The spread of random weights: the size that the weights of good schemes have.
WEIGHT_SPREAD = 0.3
# Random gaps between nodes follow a Dirichlet law. At 3 they vary widely, but few are tiny.
GAP_EVENNESS = 3.0


class Unknowns:
    """An affine map from a vector x to the entries of a scheme whose rows sum to c.

    After the stages' rows comes one for b, and then one for the embedded weights if any.

    Stage i has stage order q if A_i([]_k) = 0 for k < q. The classical simplifying assumptions
    let that rise as 1, 2, … from the second stage until it reaches `stage_order`, and let a row
    use only stages whose order is at most one below its own. They matter: without them the
    conditions of high order are singular at their solutions, and a search stalls.
    """

    def __init__(
        self, stages: int, *, stage_order: int, embedded: bool, strict: bool, even: bool
    ) -> None:
        """Unless `strict`, the last stage lies at c = 1. `even` spaces the nodes equally."""
        self.stages, self.stage_order = stages, stage_order
        row = np.arange(stages + (2 if embedded else 1))
        self.inner = (row > 0) & (row < stages)
        self.orders = np.where(self.inner, np.minimum(row, stage_order), stage_order + 1)
        self.used = np.tril(self.orders >= self.orders[:, None] - 1, -1)

        gaps = stages if strict else stages - 1
        self.free_nodes = 0 if even else gaps - 1
        self._a, self._c = self._jets_at_zero(np.minimum(row / gaps, 1))

    def _jets_at_zero(self, even_nodes: Array) -> tuple[Array, Array]:
        """x holds the free nodes' offsets from even spacing, then the weights past column one."""
        rows, columns = np.nonzero(self.used[:, 1:])
        nodes = 1 + np.arange(self.free_nodes)
        weights = 1 + len(nodes) + np.arange(len(rows))
        c = np.zeros((1 + len(nodes) + len(weights), len(even_nodes)))
        c[0], c[nodes, nodes] = even_nodes, 1
        a = np.zeros((len(c), *self.used.shape))
        a[weights, rows, columns + 1] = 1
        a[:, :, 0] = c - a.sum(axis=2)
        return a, c

    def jets(self, x: Array, derivatives: bool) -> tuple[Array, Array]:
        """The jets of a and c at x."""
        a, c = (jet[: None if derivatives else 1].copy() for jet in (self._a, self._c))
        a[0] += np.tensordot(x, self._a[1:], 1)
        c[0] += x @ self._c[1:]
        return a, c

    def random(self, rng: np.random.Generator) -> Array:
        """A starting point whose nodes are in order."""
        x = rng.normal(0.5 / self.stages, WEIGHT_SPREAD, len(self._c) - 1)
        free = self.free_nodes
        gaps = rng.dirichlet(np.full(free + 1, GAP_EVENNESS))
        x[:free] = np.cumsum(gaps)[:-1] - self._c[0, 1 : 1 + free]
        return x
