"""P(τ) on an axis of elements, from the weak form of L.

With w = inner · u continuous, and M the diagonal mass matrix, L is M dw/dτ = −GᵀG w.
"""

from __future__ import annotations

from collections import OrderedDict

import numpy as np

from fkpde._types import Array
from fkpde.expectation.elements import Elements
from fkpde.expectation.matrices import Banded, along, bandwidth
from fkpde.expectation.operator import Variable

#: Taylor's series to this many terms gives exp(τL) to round-off while τ‖L‖ is below TAYLOR_RADIUS.
TAYLOR_TERMS, TAYLOR_RADIUS = 7, 0.02
#: Smaller entries of P are dropped. Across the band, a front's tail grows by far less than 1e10.
NEGLIGIBLE = 1e-26
#: Rows multiplied at once when squaring, and powers of P kept.
SLAB, KEPT_POWERS = 96, 100


class WeakForm:
    def __init__(self, mesh: Elements, operator: Variable) -> None:
        count, nodes = len(mesh.level), mesh.degree + 1
        number = np.arange(mesh.size)
        if operator.continuous:
            number -= number // nodes
            number %= count * mesh.degree + (not mesh.periodic)
        scatter = np.zeros((mesh.size, number.max() + 1))
        scatter[np.arange(mesh.size), number] = 1
        scatter = scatter[:, int(operator.fixed[0]) : scatter.shape[1] - operator.fixed[1]]
        weight = mesh.mass / (operator.outer * operator.inner)
        scatter /= np.sqrt(weight @ scatter)
        # Between nodal values and √M w
        self.gather = scatter.T * (weight * operator.inner)
        self.scatter = scatter / operator.inner[:, None]
        slopes = np.sqrt(mesh.mass * operator.middle)[:, None] * mesh.derivative(scatter, -2)
        self.root = np.vstack([slopes, np.sqrt(operator.leak)[:, None] * scatter[[0, -1]]])


class Modes:
    """L diagonalised. There are as many modes as nodes; the surplus ones are zero."""

    def __init__(self, mesh: Elements, operator: Variable) -> None:
        form = WeakForm(mesh, operator)
        count = form.root.shape[1]
        rates, vectors = np.zeros(count), np.eye(count)
        if form.root.any():
            # The SVD of G, unlike the eigenvalues of GᵀG, keeps slow rates accurate beside the
            # huge ones of tiny elements.
            _, roots, vectors = np.linalg.svd(form.root, full_matrices=False)
            rates = roots**2
        surplus = (0, mesh.size - count)
        self.eigenvalues = np.pad(-rates, surplus)
        self._forward = np.pad(vectors @ form.gather, (surplus, (0, 0)))
        self._backward = np.pad(form.scatter @ vectors.T, ((0, 0), surplus))

    def forward(self, values: Array, axis: int) -> Array:
        return along(self._forward, values, axis)

    def backward(self, modes: Array, axis: int) -> Array:
        return along(self._backward, modes, axis)


class Squaring:
    """exp(τL) by scaling and squaring, which keeps it banded and its small entries accurate."""

    def __init__(self, mesh: Elements, operator: Variable) -> None:
        form = WeakForm(mesh, operator)
        self.periodic = mesh.periodic
        self.conform = Banded.from_dense(form.scatter @ form.gather, mesh.periodic)
        self._matrix = -form.scatter @ (form.root.T @ form.root) @ form.gather
        self.radius = float(np.abs(self._matrix).sum(axis=1).max())
        self._increments: OrderedDict[float, Banded] = OrderedDict()

    def semigroup(self, tau: float) -> _OnePlus:
        return _OnePlus(self._increment(tau))

    def _increment(self, tau: float) -> Banded:
        """exp(τL) − 1, which loses no digits when τ is small."""
        if tau not in self._increments:
            times, matrix = [tau], None
            while times[-1] * self.radius > TAYLOR_RADIUS and times[-1] not in self._increments:
                times.append(times[-1] / 2)
            for time in reversed(times):
                if time in self._increments:
                    matrix = self._increments[time].dense()
                    continue
                matrix = self._taylor(time) if matrix is None else self._doubled(matrix)
                matrix[np.abs(matrix) < NEGLIGIBLE] = 0
                self._increments[time] = Banded.from_dense(matrix, self.periodic)
        self._increments.move_to_end(tau)
        while len(self._increments) > KEPT_POWERS:
            self._increments.popitem(last=False)
        return self._increments[tau]

    def _taylor(self, tau: float) -> Array:
        total = tau / TAYLOR_TERMS * self._matrix
        for k in range(TAYLOR_TERMS - 1, 0, -1):
            total = tau / k * (self._matrix + self._product(self._matrix, total))
        return np.asarray(total)

    def _doubled(self, increment: Array) -> Array:
        return np.asarray(2 * increment + self._product(increment, increment))

    def _product(self, left: Array, right: Array) -> Array:
        """left @ right, where the right has the wider band."""
        reach, result = bandwidth(right, periodic=False), np.zeros_like(left)
        for start in range(0, len(left), SLAB):
            rows, near, far = (
                slice(max(start - n * reach, 0), start + SLAB + n * reach) for n in range(3)
            )
            result[rows, far] = left[rows, near] @ right[near, far]
        return result


class _OnePlus:
    def __init__(self, increment: Banded) -> None:
        self.increment = increment

    def __call__(self, values: Array, axis: int) -> Array:
        return np.asarray(values + self.increment(values, axis))
