"""From the working grid to the stored points, in the user's own variables."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fkpde._types import Array
from fkpde.expectation.grid import Grid, lattice
from fkpde.expectation.matrices import lying_along
from fkpde.expectation.uniform import Operator
from fkpde.model.axes import Axis, Span
from fkpde.model.equation import Equation
from fkpde.solver.layout import weighted_max
from fkpde.solver.state import Snapshot

#: Default stored points along an axis, by the number of axes: per working cell, at least, at most.
PER_CELL = {1: 2.5, 2: 1.0, 3: 1.0}
FEWEST = {1: 200, 2: 48, 3: 16}
MOST = {1: 100_000, 2: 1024, 3: 256}
#: The step of the differences that give the slope of rough data, as a share of the window.
ROUGH_STEP = 1e-4


@dataclass(frozen=True)
class Frame:
    values: Array  # [0, k] is field k, and [1 + i, k] its derivative along axis i
    sizes: Array  # the largest magnitude of each, over the whole window


def even_points(axis: Axis, span: Span, count: int) -> Array:
    return np.linspace(axis.lo, axis.hi, count, endpoint=not span.periodic)


def default_points(equation: Equation, i: int, gap: float) -> Array:
    """Even points that show whatever a working grid with this smallest gap can hold."""
    d, span, axis = len(equation.spans), equation.spans[i], list(equation.domain.values())[i]
    cells = (axis.hi - axis.lo) / gap / (axis.lo if span.log else 1) * PER_CELL[d]
    if span.log and axis.hi > 100 * axis.lo and cells > MOST[d] / 20:
        count = min(max(span.length / gap * PER_CELL[d], FEWEST[d]), MOST[d])
        return np.geomspace(axis.lo, axis.hi, math.ceil(count) + 1)
    if span.periodic and FEWEST[d] <= round(cells) <= MOST[d] and d > 1:
        return even_points(axis, span, round(cells))  # the working grid itself
    cells = min(max(cells, FEWEST[d]), MOST[d])
    unit = 10 ** math.floor(math.log10(cells) - 0.5) if d == 1 else 4  # for round coordinates
    return even_points(axis, span, unit * math.ceil(cells / unit) + (not span.periodic))


class Sampler:
    def __init__(self, equation: Equation, points: Sequence[Array], rough: bool) -> None:
        self.equation, self.points, self.rough = equation, points, rough
        self.lines = [span.to_working(p) for span, p in zip(equation.spans, points, strict=True)]
        self._grid: Grid | None = None
        self._operators: list[Operator] = []
        self._window: tuple[slice, ...] = ()

    def __call__(self, snapshot: Snapshot) -> Frame:
        equation, grid, d = self.equation, snapshot.grid, len(self.points)
        self._prepare(grid)
        values = np.empty((d + 1, len(equation.fields), *map(len, self.points)))
        sizes = np.zeros(values.shape[:2])
        data = snapshot.tau == 0
        source = equation.data(grid.x) if data else snapshot.values
        for n in range(1 if data and self.rough else d + 1):
            part = grid.derivative(source, n - 1) if n else source
            inside = part[:, *self._window]
            if n and equation.spans[n - 1].log:
                inside = inside / lying_along(
                    np.exp(grid.axes[n - 1].nodes[self._window[n - 1]]), n - 1 - d
                )
            sizes[n] = weighted_max(inside, []) if inside.size else 0
            for i, operator in enumerate(self._operators if n or not data else ()):
                part = operator(part, i - d)
            values[n] = part if n or not data else self._data(self.lines, exactly=True)
        for i, span in enumerate(equation.spans):
            if data and self.rough:
                values[1 + i] = self._rough_slope(i)
            if span.log:
                values[1 + i] /= lying_along(self.points[i], i - d)
        for n in range(1 if data and self.rough else d + 1):
            sizes[n] = np.maximum(sizes[n], weighted_max(values[n], []))
        return Frame(values, sizes)

    def _prepare(self, grid: Grid) -> None:
        if grid is not self._grid:
            self._grid, spans = grid, self.equation.spans
            self._operators = [
                a.interpolation(x) for a, x in zip(grid.axes, self.lines, strict=True)
            ]
            self._window = tuple(
                slice(
                    np.searchsorted(axis.nodes, span.lo),
                    np.searchsorted(axis.nodes, span.hi, "right"),
                )
                for axis, span in zip(grid.axes, spans, strict=True)
            )

    def _data(self, lines: Sequence[Array], exactly: bool = False) -> Array:
        equation, x = self.equation, lattice(lines)
        scope = equation.scope(0.0, x)
        if exactly:  # exp(ln x) need not be x, and may lie on the other side of a jump
            scope.update(zip(equation.domain, lattice(self.points), strict=True))
        values = equation.given(scope, tuple(map(len, lines)))
        if exactly:
            for k, function in equation.given.each.items():
                equation.require_finite(function, values[k], x)
        return values

    def _rough_slope(self, i: int) -> Array:
        """The slope of the data from the side on which they are smoothest, so that nothing rings."""
        span = self.equation.spans[i]
        step = ROUGH_STEP * span.length

        def shifted(n: int) -> Array:
            x = self.lines[i] + n * step
            if span.periodic:
                x = span.lo + (x - span.lo) % span.length
            x = np.clip(
                x,
                *(
                    end if wall else far
                    for end, wall, far in zip(
                        (span.lo, span.hi), span.walled, (-np.inf, np.inf), strict=True
                    )
                ),
            )
            beyond = (
                np.where(abs(x - self.lines[i] - n * step) > step / 2, np.nan, 0)
                if not span.periodic
                else 0 * x
            )
            return self._data([*self.lines[:i], x, *self.lines[i + 1 :]]) + lying_along(
                beyond, i - len(self.lines)
            )

        samples = np.array([shifted(n) for n in range(-6, 7)])
        slope, least = np.zeros_like(samples[0]), np.full_like(samples[0], np.inf)
        for first, preference in [(3, 0.1), (0, 1.0), (6, 1.0)]:
            offsets = np.arange(first, first + 7) - 6.0
            weights = np.linalg.inv(np.vander(offsets, increasing=True))[1] / step
            part = samples[first : first + 7] - samples[6]
            roughness = preference * abs(np.diff(part, 6, axis=0)[0])
            better = roughness < least
            slope[better], least[better] = np.tensordot(weights, part, 1)[better], roughness[better]
        return slope
