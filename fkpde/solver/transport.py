"""Splitting drift and diffusion into the operator L that P handles, and a remainder.

P takes what is constant on an evenly spaced axis, and diffusion that varies along an axis of
elements. The remainder, and the values at walls, join the generator.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from fkpde._types import Array
from fkpde.expectation.elements import Elements
from fkpde.expectation.grid import Grid
from fkpde.expectation.matrices import lying_along
from fkpde.expectation.operator import Constant, Variable
from fkpde.model.equation import Equation, asks
from fkpde.solver.boundary import Boundary
from fkpde.solver.layout import Layout

#: L takes at least this share of the largest diffusion, which keeps the remainder below L.
LEAST_SHARE = 0.55
#: Where the diffusion vanishes, L keeps these shares of that in the element and on the axis.
FLOOR_IN_ELEMENT, FLOOR_ON_AXIS = 1e-4, 1e-12
#: Over the whole run, round-off in L may use up this share of the accuracy.
EIGENVALUE_SHARE = 1e-3
#: A drift that is this much larger at a wall than at the next node is singular there.
SINGULAR = 1e4
#: Coefficients that vary by less than this are constant.
SAME = 1e-13

Derivative = Callable[[int, int], Array]
#: One row of A, and one entry of v. An entry is a float where it is constant.
Row = tuple[list[Any], Any]


class Transport:
    def __init__(
        self, equation: Equation, layout: Layout, grid: Grid, times: list[float], speeds: Array
    ) -> None:
        """L is fitted to the coefficients at the given times."""
        self.equation, self.grid, self.d = equation, grid, len(grid.axes)
        self._winds = speeds.max(axis=1).tolist()
        self.boundary = Boundary(equation, grid)
        self.timed = asks(equation.transport, "t")
        fields = range(len(equation.fields))
        samples = [self._rows(tau, checked=True) for tau in (times if self.timed else times[:1])]
        self._first = samples[0]
        # A step with a fitted variate asks for the same few times again and again.
        remembered = 16 if grid.size < 100_000 else 0
        self._rows_at = lru_cache(remembered)(partial(self._rows, checked=False))
        self.mixed: dict[tuple[int, int], Array] = {}
        for i, j in itertools.combinations(range(self.d), 2):
            waves = not any(
                isinstance(a, Elements) or a.local for a in (grid.axes[i], grid.axes[j])
            )
            entries = np.array([_steady_mixed([s[k] for s in samples], i, j) for k in fields])
            if waves and entries.any():
                self.mixed[i, j] = entries
        self.operators: list[list[Any]] = [
            [self._operator(k, i, [s[k][i] for s in samples], layout, times) for k in fields]
            for i in range(self.d)
        ]
        self.terms = [(k, i) for k in fields for i in range(self.d) if self._matters(k, i)]
        self.stiff = any(isinstance(axis, Elements) for axis in grid.axes) or any(
            np.any(entry)
            for s in samples
            for k, i in self.terms
            for entry in self._rest(k, i, s[k][i])[0]
        )

    def add_remainder(self, tau: float, values: Array, derivative: Derivative, out: Array) -> None:
        rows = self._rows_at(tau) if self.timed else self._first
        for k, i in self.terms:
            out[k] += self._remainder(tau, k, i, values[k], derivative, rows[k][i])

    def _rows(self, tau: float, checked: bool) -> list[list[Row]]:
        equation = self.equation
        if equation.constants:
            return [
                list(zip(a.tolist(), v.tolist(), strict=True))
                for a, v in zip(*equation.constants, strict=True)
            ]
        rows = []
        for k in range(len(equation.fields)):
            read = equation.checked_coefficients if checked else equation.coefficients
            a, v = read(k, tau, self.grid.x)
            for i in range(self.d):
                a[i][i], v[i] = self._at_centre(a[i][i], v[i], i)
            scales = [
                abs(a[i][i]).max() / span.length if checked else 0
                for i, span in enumerate(equation.spans)
            ]
            rows.append(
                [
                    (
                        [_settled(entry, 0.0, checked) for entry in a[i]],
                        _settled(v[i], scales[i], checked),
                    )
                    for i in range(self.d)
                ]
            )
        return rows

    def _at_centre(self, a: Array, v: Array, i: int) -> tuple[Array, Array]:
        """A drift m/r is infinite at a wall r = 0. There (m/r) u_r is m u_rr, by l'Hôpital's rule."""
        span, nodes = self.equation.spans[i], self.grid.x[i]
        for end, near in [(0, 1), (-1, -2)] if v.shape[i] > 1 else ():
            beside = v.take([near], i)
            if (
                span.walled[-end]
                and self.equation.form == "standard"
                and abs(v.take(end, i)).max() > SINGULAR * abs(beside).max()
            ):
                centre = nodes == nodes.flat[end]
                a = a + centre * beside * (nodes.flat[near] - nodes.flat[end])
                v = np.where(centre, 0, v)
        return a, v

    def _operator(
        self, k: int, i: int, rows: list[Row], layout: Layout, times: list[float]
    ) -> Constant | Variable:
        axis, speeds = self.grid.axes[i], [v for _, v in rows]
        if not isinstance(axis, Elements):
            a = _constant([row[i] for row, _ in rows])
            if a is None:
                a = float(_between(*(f([f(row[i]) for row, _ in rows]) for f in (np.min, np.max))))
            wind, v = self._winds[i], _constant(speeds)
            if v is None:
                wind, v = wind + max(float(np.abs(speed).max()) for speed in speeds), 0.0
            return Constant(a, v, wind)
        full = np.array([np.broadcast_to(row[i], self.grid.shape) for row, _ in rows])
        full = np.moveaxis(full, i + 1, 0).reshape(axis.size, -1)
        profile = _between(full.min(axis=1), full.max(axis=1)).reshape(len(axis.level), -1)
        profile = np.maximum(profile, FLOOR_IN_ELEMENT * profile.max(axis=1, keepdims=True))
        profile = np.maximum(profile, FLOOR_ON_AXIS * profile.max()).ravel()
        one, form = np.ones(axis.size), self.equation.form if profile.any() else "divergence"
        outer, middle, inner = (
            profile if form == name else one for name in ("standard", "divergence", "fokker-planck")
        )
        lower, upper = (
            middle[-side] * self.boundary.leak(k, i, side, times, rows[0]) for side in (0, 1)
        )
        fixed = (k, i, 0) in self.boundary.fixed, (k, i, 1) in self.boundary.fixed
        moved = bool(profile.any() or any(map(np.any, speeds)) or (k, i) in self.equation.needs)
        slack = EIGENVALUE_SHARE * layout.accuracy / self.equation.duration
        return Variable(outer, middle, inner, fixed, (lower, upper), moved, slack)

    def _rest(self, k: int, i: int, row: Row) -> Row:
        """The coefficients that L leaves, along an evenly spaced axis."""
        (a, v), operator = row, self.operators[i][k]
        taken = [self.mixed.get((min(i, j), max(i, j)), {k: 0.0})[k] for j in range(self.d)]
        taken[i] = operator.a
        return [entry - part for entry, part in zip(a, taken, strict=True)], v - operator.v

    def _matters(self, k: int, i: int) -> bool:
        equation, grid = self.equation, self.grid
        if self.timed or (equation.form != "standard" and equation.spans[i].log):
            return True
        if not isinstance(grid.axes[i], Elements):
            a, v = self._rest(k, i, self._first[k][i])
            return not all(isinstance(entry, float) and entry == 0 for entry in (*a, v))
        if asks(equation.wall_functions, "t"):
            return True
        # The remainder is affine, so it vanishes if it does for one generic function.
        values = np.random.default_rng(0).random((len(equation.fields), *grid.shape))
        self.boundary.impose(0.0, values)
        row = self._first[k][i]
        term = self._remainder(
            0.0, k, i, values[k], lambda k, j: grid.derivative(values[k], j), row
        )
        return bool(np.any(term))

    def _remainder(
        self, tau: float, k: int, i: int, u: Array, derivative: Derivative, row: Row
    ) -> Array:
        """Axis i's part of the operator in (1), less its part of L."""
        axis, position = self.grid.axes[i], i - self.d
        a, v = row if isinstance(axis, Elements) else self._rest(k, i, row)
        slope = derivative(k, i)
        if self.equation.form == "standard":
            across = sum(a[j] * derivative(k, j) for j in range(self.d) if j != i and _any(a[j]))
            result = v * slope + sum(
                a[j] * axis.derivative(derivative(k, j), position)
                for j in range(self.d)
                if _any(a[j]) and (j != i or not isinstance(axis, Elements))
            )
            if not isinstance(axis, Elements):
                return np.asarray(result)
            curvature = axis.divergence(slope, position)
            for side, at, share, wall in self.boundary.slopes(tau, k, i, u, slope, row, across):
                curvature[at] += share * wall
                result[at] += self.boundary.inflow(k, i, side, v) * (wall - slope[at])
            result += a[i] * curvature
        else:
            flux = self._flux(k, u, derivative, (a, v))
            if isinstance(axis, Elements):
                result = axis.divergence(flux, position)
                for side, at, share, wall in self.boundary.slopes(tau, k, i, u, slope, row, None):
                    change = wall - slope[at]
                    result[at] += share * (flux[at] + self.boundary.at(a[i], at) * change)
                    result[at] += self.boundary.inflow(k, i, side, v) * change
            else:
                result = axis.derivative(flux, position)
            if self.equation.spans[i].log:  # ∂/∂x is (∂/∂ ln x + 1) on the flux divided by x
                result += self._flux(k, u, derivative, row)
        if isinstance(axis, Elements):
            result -= _apply(self.operators[i][k], axis, u, position)
        return np.asarray(result)

    def _flux(self, k: int, u: Array, derivative: Derivative, row: Row) -> Array:
        a, v = row
        flux = v * u
        for j in (j for j in range(self.d) if _any(a[j])):
            if self.equation.form == "fokker-planck":
                flux += self.grid.derivative(a[j] * u, j)
            else:
                flux += a[j] * derivative(k, j)
        return np.asarray(flux)


def _apply(operator: Variable, mesh: Elements, u: Array, position: int) -> Array:
    """L u along one axis, before neighbouring elements are joined."""
    w = lying_along(operator.inner, position) * u
    ends = [(..., end, *[slice(None)] * (-1 - position)) for end in (0, -1)]
    for end, fixed in zip(ends, operator.fixed, strict=True):
        if fixed:
            w[end] = 0
    flux = lying_along(operator.middle, position) * mesh.derivative(w, position)
    result = mesh.divergence(flux, position)
    for side, leak in enumerate(operator.leak):
        if leak:
            result[ends[side]] -= leak / mesh.mass[-side] * w[ends[side]]
    return np.asarray(result * lying_along(operator.outer, position))


def _any(entry: Any) -> bool:
    return not isinstance(entry, float) or entry != 0


def _settled(entry: Array, scale: float, compare: bool) -> Any:
    if entry.size == 1:
        return float(entry.item())
    if compare and np.ptp(entry) <= SAME * (abs(entry).max() + scale):
        return float(np.median(entry))
    return entry


def _constant(entries: list[Any]) -> float | None:
    same = all(isinstance(entry, float) and entry == entries[0] for entry in entries)
    return float(entries[0]) if same else None


def _steady_mixed(samples: list[list[Row]], i: int, j: int) -> float:
    """A_ij if L can take it, which needs A_ii and A_jj to be constant too."""
    entries = [_constant([rows[m][0][n] for rows in samples]) for m, n in [(i, j), (i, i), (j, j)]]
    return 0.0 if None in entries else entries[0] or 0.0


def _between(low: Array, high: Array) -> Array:
    return np.asarray(np.maximum((low + high) / 2, LEAST_SHARE * high))
