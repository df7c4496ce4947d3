"""Laying out the grid for a pass: margins, the kind of each axis, and where it must be local."""

from __future__ import annotations

import dataclasses
import math
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fkpde._types import Array, Coordinates
from fkpde.expectation.grid import lattice
from fkpde.model.calling import Named
from fkpde.model.equation import Equation, asks, shape_of
from fkpde.model.trial import on_wall, sample_points
from fkpde.solver import limits
from fkpde.solver.events import find_events
from fkpde.solver.features import Features, find_features, search_lines
from fkpde.solver.layout import AxisLayout, Layout
from fkpde.solver.margins import find_margins
from fkpde.solver.probe import Probe
from fkpde.solver.rates import Rates
from fkpde.solver.settings import Plan, Settings

#: A margin's error is this share of the accuracy; less if no second pass will check it.
MARGIN_SHARE, UNCHECKED_SHARE = 0.3, 0.01
#: An absent field that can grow by exp of this makes errors far from the front matter.
UNSTABLE = 3.0
#: In units of such a front's width √(A/λ): the shortest axis that it can travel along, the
#: largest spacing that keeps its tail, and the longest element.
LONG, TAIL_SPACING, TAIL_ELEMENT = 12.0, 1.0, 4.5
#: Elements of that length resolve the front itself with this much more degree.
TAIL_DEGREE = 4
#: Diffusion that varies by this factor along its own axis goes into P, on elements.
UNEVEN = 1.5
#: L follows a diffusion that depends on t by being made again, at most this many times.
MOST_REFITS = 16
#: A drift that travels this many diffusion lengths is better taken as a shift of a local kernel.
STRONG_DRIFT = 8.0


class Survey:
    """What is known of a problem before it is solved. Each part is found once, when first needed."""

    def __init__(self, equation: Equation, settings: Settings) -> None:
        self.equation, self.settings = equation, settings
        self.probe = Probe(equation)
        self.rates = self.probe.rates(self.probe.extremes)
        extremes = self.probe.extremes[: len(equation.fields)]
        self._range = extremes.min(axis=1), extremes.max(axis=1)
        self._searched: Array | None = None
        self.lines: list[Array] = []
        self._data: list[Features] = []
        self._others: list[Features] = []

    def layout(self, plan: Plan) -> Layout:
        equation, settings, probe = self.equation, self.settings, self.probe
        rates = self.rates | plan.rates
        accuracy = plan.accuracy * (UNCHECKED_SHARE if settings.all_fixed else MARGIN_SHARE)
        margins = find_margins(probe, rates, accuracy, plan.stretch)
        axes = [
            AxisLayout(
                span=span,
                margins=(margins.get((i, 0)), margins.get((i, 1))),
                elements=any(span.walled),
                local=False,
                degree=plan.degree,
                diffusion=probe.a[:, i],
                speed=float(rates.speeds[i].max()),
                data=Features(),
                breaks=(),
                fixed=settings.spacing[i],
            )
            for i, span in enumerate(equation.spans)
        ]
        counts = [axis.count(axis.fixed) if axis.fixed else 16 for axis in axes]
        limits.check_grid(
            equation, settings, Layout(tuple(axes), rates, plan.accuracy, self._range), counts, 0.0
        )
        box = np.array([axis.ends() for axis in axes])
        self._search(box, counts, plan.accuracy)
        uneven = self._uneven(box)
        axes = [self._kind(axis, i, uneven[i], rates, accuracy) for i, axis in enumerate(axes)]
        if probe.constant and not any(axis.elements for axis in axes) and not self._mixed:
            axes = [self._shifted(axis, i) for i, axis in enumerate(axes)]
        return Layout(
            tuple(axes), rates, plan.accuracy, self._range, self._events[0], self._lifetime
        )

    def background(self, x: Coordinates) -> Array:
        """All that depends on position apart from the data: sources, coefficients, wall values."""
        equation, shape = self.equation, shape_of(x)
        values = np.multiply.outer(self._typical, np.ones(shape))
        gradient = {(k, i): values[k] / equation.spans[i].length for k, i in equation.needs}
        rows: list[Array] = []

        def times(functions: list[Named]) -> list[float]:
            if not asks(functions, *equation.domain):
                return []
            timed = asks(functions, "t")
            return [0.0, 0.6 * equation.duration, *self._events[1]] if timed else [0.0]

        for tau in times(equation.reaction.functions):
            rows += list(equation.generator(x)(tau, values, gradient))
        for tau in [] if self.probe.constant and not self._plain else times(equation.transport):
            for k in range(len(values)):
                a, v = equation.coefficients(k, tau, x)
                rows += [entry for row in a for entry in row if entry.size > 1]
                for entry, span, xi in zip(v, equation.spans, x, strict=True):
                    # Times the distance to each wall, a drift such as 2/r is smooth.
                    distances = np.array([xi - span.lo, span.hi - xi])[list(span.walled)]
                    rows += [entry * distances.prod(axis=0)] if entry.size > 1 else []
        for tau in times(equation.wall_functions):
            for key in (key for key, wall in equation.walls.items() if wall.robin):
                rows += equation.robin(key, tau, on_wall(equation, x, *key[1:]))
        stack = np.array([np.broadcast_to(row, shape) for row in rows]).reshape(-1, *shape)
        return np.asarray(np.nan_to_num(stack, posinf=0, neginf=0))

    @property
    def has_background(self) -> bool:
        return asks(self.equation.functions, *self.equation.domain)

    @property
    def rough(self) -> bool:
        return any(features.rough for features in self._data)

    @property
    def scattered(self) -> bool:
        return any(features.scattered for features in self._data)

    @property
    def rough_background(self) -> bool:
        return any(features.scattered for features in self._others)

    @property
    def _plain(self) -> bool:
        """On a log axis, coefficients that are constant in ln x still carry round-off."""
        return not any(span.log for span in self.equation.spans)

    @property
    def _typical(self) -> Array:
        return np.asarray(0.63 * self._range[0] + 0.37 * self._range[1])

    @cached_property
    def _events(self) -> tuple[float, list[float]]:
        if self.settings.steps is not None:
            return math.inf, [self.equation.duration]
        return find_events(self.equation, np.where(self._typical, self._typical, 1e-100))

    @cached_property
    def _lifetime(self) -> float:
        """For how long the diffusion stays even enough for one L."""
        equation = self.equation
        if not asks(equation.diffusions, "t"):
            return math.inf
        x, fields = sample_points(equation), range(len(equation.fields))
        matrices = [
            [equation.coefficients(k, tau, x)[0] for k in fields]
            for tau in np.linspace(0, equation.duration, 2 * MOST_REFITS + 1)
        ]
        a = np.array(
            [
                [np.broadcast_to(m[i][i], shape_of(x)) for m in now for i in range(len(x))]
                for now in matrices
            ]
        )
        for count in (1, 2, 4, 8):
            spells = sliding_window_view(a, 2 * MOST_REFITS // count + 1, axis=0)
            if np.all(spells.max(axis=-1) <= UNEVEN * spells.min(axis=-1)):
                return equation.duration / count if count > 1 else math.inf
        return equation.duration / MOST_REFITS

    @cached_property
    def _mixed(self) -> bool:
        equation, d = self.equation, len(self.equation.spans)
        x = [np.array(span.lo).reshape([1] * d) for span in equation.spans]
        matrices = (equation.coefficients(k, 0.0, x)[0] for k in range(len(equation.fields)))
        return d > 1 and any(a[i][j].any() for a in matrices for i in range(d) for j in range(i))

    def _search(self, box: Array, counts: list[float], accuracy: float) -> None:
        """Find features in the box, unless an earlier search nearly covered it."""
        equation, spans, known = self.equation, self.equation.spans, self._searched
        if known is not None and np.all(np.diff(box) <= 1.2 * np.diff(known)):
            return
        self._searched = box
        most = [
            2 ** (len(spans) == 1) * n if s else math.inf
            for n, s in zip(counts, self.settings.spacing, strict=True)
        ]
        self.lines = search_lines(spans, box, most)
        self._data = find_features(equation.checked_data, spans, self.lines, accuracy)
        self._others = [Features() for _ in spans]
        if self.has_background:
            self._others = find_features(self.background, spans, self.lines, accuracy)

    def seeing(self, i: int) -> float:
        """A spacing that sees every feature but the spots."""
        line = self.lines[i]
        return float(min(self._data[i].spacing, self._others[i].spacing, (line[-1] - line[0]) / 32))

    def spots(self, i: int) -> list[tuple[float, float]]:
        """Smooth features that are too narrow for the lattice of the search."""
        step = self.lines[i][1] - self.lines[i][0]
        found = [] if self.settings.spacing[i] else self._data[i].spots + self._others[i].spots
        return [(centre, width) for centre, width in found if width < step / 2]

    def _uneven(self, box: Array) -> list[bool]:
        """For each axis: does the diffusion along it vary much along it?"""
        equation, d = self.equation, len(box)
        uneven = [False] * d
        if equation.constants:
            return uneven
        x = lattice([np.linspace(*ends, 17) for ends in box])
        for k in range(len(equation.fields)):
            a = equation.coefficients(k, equation.duration / 2, x)[0]
            for i in range(d):
                uneven[i] |= bool(np.any(a[i][i].max(axis=i) > UNEVEN * a[i][i].min(axis=i)))
        return uneven

    def _kind(
        self, axis: AxisLayout, i: int, uneven: bool, rates: Rates, accuracy: float
    ) -> AxisLayout:
        data, others = self._data[i], self._others[i]
        lo, hi = axis.ends()
        diffusing = axis.diffusion[axis.diffusion > 0]
        amplification = min(rates.invasion * self.equation.duration, 700)
        unstable = amplification > UNSTABLE and len(diffusing) > 0
        front = math.sqrt(diffusing.min() / rates.invasion) if unstable else math.inf
        travels = hi - lo > LONG * front
        # Round-off is relative to the largest value on the grid, and then grows with the rest.
        excess = max(m.exponent + math.log(accuracy) if m else 0 for m in axis.margins)
        growth = math.exp(min(max(excess, 0) + travels * amplification, 700))
        local = growth > max(30, accuracy / np.finfo(float).eps / 10)
        elements = (
            axis.elements
            or uneven
            or bool(others.breaks)
            or (data.rough and len(diffusing) < len(axis.diffusion))
            or (bool(self.spots(i)) and not local)
        )
        degree = axis.degree + (TAIL_DEGREE if travels else 0)
        widest = TAIL_ELEMENT * front / degree if elements else TAIL_SPACING * front
        if not elements and not axis.span.periodic:
            widest = min(widest, (axis.span.length + sum(m.fade for m in axis.margins if m)) / 12)
        centres = [centre for centre, _ in self.spots(i)]
        drift = 0.0 if self.probe.constant and not elements else self.probe.fastest[i]
        return dataclasses.replace(
            axis,
            elements=elements,
            degree=degree,
            sloped=bool(self.equation.needs) and not self.probe.bounded,
            # A Fourier series spreads its truncation error too, not just its round-off.
            local=local or (travels and axis.span.periodic and not elements),
            speed=axis.speed + float(drift),
            data=data,
            breaks=tuple(_apart(data.breaks + others.breaks + centres, 1e-7 * (hi - lo))),
            widest=widest,
        )

    def _shifted(self, axis: AxisLayout, i: int) -> AxisLayout:
        travel = abs(self.probe.v[:, i]) * self.equation.duration
        spread = np.sqrt(axis.diffusion * self.equation.duration)
        # With several axes, the mirror image that an FFT needs costs more than the kernel does.
        strong = np.any(travel > STRONG_DRIFT * spread * (len(self.equation.spans) == 1))
        return dataclasses.replace(axis, local=True) if strong and not axis.span.periodic else axis


def _apart(points: list[float], least: float) -> list[float]:
    """The points in order, less any that is too close to an earlier one in the list."""
    kept: list[float] = []
    for point in points:
        if all(abs(point - other) > least for other in kept):
            kept.append(float(point))
    return sorted(kept)
