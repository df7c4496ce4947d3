"""P(τ) on the whole grid: the product of one factor per axis and field."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from fkpde._types import Array
from fkpde.expectation.elements import Elements
from fkpde.expectation.fourier import COSINE_MATRIX, Cosines, Waves
from fkpde.expectation.galerkin import Modes, Squaring
from fkpde.expectation.grid import Grid, GridAxis
from fkpde.expectation.kernel import Kernel
from fkpde.expectation.operator import Constant, Variable

#: Up to this many points, the axes' eigenvalues are added into one array. Above it they are kept
#: apart, so that their exponentials take no memory.
MERGED = 20_000

Action = Callable[[Array, int], Array]


class Expectation:
    """P(τ) = exp(τL), acting on coefficients.

    Along most axes the coefficients are those of L's eigenvectors, and P multiplies them. Along a
    local axis they are the values themselves, and P is a banded matrix.
    """

    def __init__(
        self,
        grid: Grid,
        operators: Sequence[Sequence[Constant | Variable]],
        mixed: Mapping[tuple[int, int], Array],
    ) -> None:
        """`operators[i][k]` is L along axis i for field k; `mixed[i, j][k]` multiplies 2 ∂ᵢ∂ⱼ."""
        self.d = d = len(grid.axes)
        self._forward: list[tuple[int, list[Action]]] = []
        self._backward: list[tuple[int, list[Action]]] = []
        self._local: list[tuple[int, Sequence[Kernel | Squaring]]] = []
        self.eigenvalues: list[Array] = []  # to be added up; each broadcasts
        waves: dict[int, Any] = {}
        for i, (axis, row) in enumerate(zip(grid.axes, operators, strict=True)):
            # On a single long line, NumPy's FFT spares the import of SciPy's cosine transform.
            lone = d == 1 and axis.size > COSINE_MATRIX
            odd = any(i in pair for pair in mixed) or any(getattr(op, "v", 0) for op in row)
            if not isinstance(axis, Elements) and not axis.local and (axis.periodic or odd or lone):
                waves[i - d] = axis
            else:
                self._add_factors(axis, i - d, row)
        self._waves = Waves(waves) if waves else None
        if self._waves:
            for position in waves:
                row_of_constants: Any = operators[position]
                self._add_eigenvalues(self._waves.eigenvalues(position, row_of_constants), position)
            for (i, j), a in mixed.items():
                slopes = self._waves.slope(i - d) * self._waves.slope(j - d)
                self.eigenvalues.append(-2 * a.reshape(-1, *[1] * d) * slopes)
        self.diagonal, self.uses_fft = not self._local, bool(waves)
        self._merge_eigenvalues(apart=grid.size > MERGED and not mixed)
        self.radius = sum(float(np.abs(part).max()) for part in self.eigenvalues)
        self.radius += sum(max(factor.radius for factor in row) for _, row in self._local)

    def forward(self, values: Array) -> Array:
        for axis, actions in self._forward:
            values = self._by_field(actions, values, axis)
        if self._waves is None:
            return values
        modes = self._waves.forward(values)
        return np.ascontiguousarray(modes).view(float) if self._as_reals else modes

    def backward(self, modes: Array) -> Array:
        if self._waves is not None:
            modes = self._waves.backward(modes.view(complex) if self._as_reals else modes)
        for axis, actions in self._backward:
            modes = self._by_field(actions, modes, axis)
        return modes

    def semigroup(self, tau: float) -> Callable[[Array], Array]:
        """P(τ), for a stack of coefficient arrays, which it leaves as they are."""
        decays = [np.exp(tau * part) for part in self.eigenvalues]
        bands: list[tuple[int, list[Action]]] = [
            (axis, [factor.semigroup(tau) for factor in row]) for axis, row in self._local
        ]

        def apply(stack: Array) -> Array:
            for decay in decays:
                stack = stack * decay
            for axis, actions in bands:
                stack = self._by_field(actions, stack, axis)
            return stack

        return apply

    def _add_factors(self, axis: GridAxis, position: int, row: Sequence[Any]) -> None:
        if all(operator == row[0] for operator in row):
            row = row[:1]
        if axis.local and isinstance(axis, Elements):
            squarings = [Squaring(axis, operator) for operator in row]
            self._local.append((position, squarings))
            self._forward.append((position, [factor.conform for factor in squarings]))
            return
        if axis.local and not isinstance(axis, Elements):
            self._local.append((position, [Kernel(axis, operator) for operator in row]))
            return
        bases = [Modes(axis, op) if isinstance(axis, Elements) else Cosines(axis, op) for op in row]
        shared = bases if isinstance(axis, Elements) else bases[:1]
        self._forward.append((position, [basis.forward for basis in shared]))
        self._backward.append((position, [basis.backward for basis in shared]))
        self._add_eigenvalues(np.array([basis.eigenvalues for basis in bases]), position)

    def _add_eigenvalues(self, rows: Array, position: int) -> None:
        shape = [rows.shape[1] if n == position else 1 for n in range(-self.d, 0)]
        self.eigenvalues.append(rows.reshape(len(rows), *shape))

    def _merge_eigenvalues(self, apart: bool) -> None:
        parts = self.eigenvalues
        first = [part for part in parts if apart and self.d > 1 and part.shape[1] > 1]
        rest = [part for part in parts if not any(part is other for other in first)]
        parts = [reduce(np.add, group) for group in (first, rest) if group]
        # Real weights act on real and imaginary parts alike, and twice as fast as a pair of reals.
        real = not any(np.iscomplexobj(part) for part in parts)
        self._as_reals = self._waves is not None and self.diagonal and real
        if self._as_reals:
            parts = [np.repeat(part, 2, axis=-1) if part.shape[-1] > 1 else part for part in parts]
        self.eigenvalues = parts

    def _by_field(self, actions: Sequence[Action], values: Array, axis: int) -> Array:
        if len(actions) == 1:
            return actions[0](values, axis)
        fields = np.moveaxis(values, -1 - self.d, 0)
        results = [action(field, axis) for action, field in zip(actions, fields, strict=True)]
        return np.stack(results, axis=-1 - self.d)
