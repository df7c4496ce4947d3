"""Stepping through time, on a grid that follows the solution."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from fkpde._types import Array
from fkpde.errors import SolveError
from fkpde.expectation.elements import Elements
from fkpde.expectation.grid import Grid
from fkpde.model.equation import Equation
from fkpde.solver import limits, watch
from fkpde.solver.layout import Layout, weighted_max
from fkpde.solver.rates import Rates
from fkpde.solver.resolution import Demand, review
from fkpde.solver.settings import Plan, Settings
from fkpde.solver.start import first_values, largest_axes
from fkpde.solver.state import Snapshot, State
from fkpde.solver.stepper import Stepper, Trial
from fkpde.solver.system import System
from fkpde.solver.variate import continued

EPS = float(np.finfo(float).eps)
#: The next step aims at this share of the longest that would pass, within these factors of the last.
SAFETY, SHRINK, GROW = 0.85, 0.15, 5.0
#: A step keeps its size, and so its P, unless it could grow by this factor.
WORTH_GROWING = 1.2
#: An embedded estimate is the error of the lower order, so it may be this many times the accuracy.
EMBEDDED_ROOM = 4.0
#: The same for the gradient of that estimate, in which round-off is magnified too.
STEEP_ROOM = 1.0
#: If the solution needs a grid with h‖L‖ above this, F has kinks, and feeds stiff modes as walls do.
KINKED = 100.0
#: A field that has decayed is still judged against this share of its largest stored magnitude.
DECAYED = 1e-3
#: Steps that cannot be shortened pass, as at a jump in time; but only this many in a row.
MOST_FORCED = 20


def first_state(equation: Equation, layout: Layout, grid: Grid, plan: Plan) -> State:
    values = first_values(equation, layout, grid, plan)
    return State(grid, values, np.zeros(len(values)), layout.rates, Rates.none(len(layout.axes)))


class March:
    def __init__(
        self,
        equation: Equation,
        settings: Settings,
        layout: Layout,
        plan: Plan,
        state: State,
        scouting: bool = False,
    ) -> None:
        """A scout keeps its grid, and only finds out whether the solution blows up."""
        self.equation, self.settings, self.layout, self.plan = equation, settings, layout, plan
        self.state, self.scouting = state, scouting
        self.adapts = not scouting and None in settings.spacing
        self._largest = tuple(
            map(max, largest_axes(layout, plan), (2 * n for n in state.grid.shape))
        )
        self._build(fresh=state.tau == 0)

    def advance(self, until: float, tick: Callable[[], None]) -> Snapshot:
        """March to a stored time. `tick` is called between steps, when the state is whole."""
        state, steps = self.state, self.settings.steps
        close = 4 * EPS * (until + abs(self.equation.start))
        while state.tau < until - close:
            if steps is None:
                self.adaptive_step(until)
            else:
                node = self._node(state.steps + 1)
                trial = self._fixed_step(min(node, until) if node > until + close else node, until)
                if node > until + close:  # a side step, which leaves the march alone
                    return Snapshot(until, state.grid, trial.values)
                self._accept(node, self._h, trial)
            watch.after_step(self)
            tick()
        if self.adapts or steps is None:
            state.peak = np.maximum(state.peak, self.magnitudes())
        return Snapshot(until, state.grid, state.values)

    def magnitudes(self) -> Array:
        return weighted_max(self.state.values, self._weights(self.state.tau))

    def adaptive_step(self, until: float) -> None:
        state, grow = self.state, GROW
        while True:
            self._prepare()
            least = 8 * EPS * max(state.tau, 1e-3 * until)
            h = self._length(until, least)
            end = until if until - state.tau < 1.5 * h else state.tau + h
            trial = self._trial(h, end, until, estimate=True)
            finite = math.isfinite(trial.excess)
            factor = (
                SAFETY * (trial.excess + 1e-30) ** (-1 / self.stepper.error_order) if finite else 0
            )
            if trial.excess > 1 or not finite:
                if h > 2 * least:
                    state.proposal, grow = h * min(max(factor, SHRINK), 0.9), 1.0
                    continue
                if not finite or state.forced >= MOST_FORCED:
                    raise watch.stalled(self, finite)
            if self._resolved(trial, end, until):
                break
        state.forced = state.forced + 1 if trial.excess > 1 else 0
        factor = min(max(factor, SHRINK), grow)
        if factor < 1 or factor > WORTH_GROWING:  # a step cut short to land says little
            state.proposal = max(h * factor, state.proposal if factor == GROW else 0)
        self._accept(end, h, trial)

    def _length(self, until: float, least: float) -> float:
        """The proposed step, shortened so that equal steps land on the stored time."""
        state, guide = self.state, self.plan.guide
        if math.isinf(state.proposal):
            state.proposal = self._first_step()
        h = min(state.proposal, self.layout.longest_step, self.system.lifetime)
        if guide and not self.scouting:
            order = max(self.stepper.error_order - self.stepper.doubling - self.stepper.fitted, 2)
            h = min(h, guide.step(state.tau) * self.plan.gain ** (-1 / order))
        h, remaining = max(h, least), until - state.tau
        count = math.ceil(remaining / h * (1 - 1e-9))
        h = remaining / count
        if self._dyadic and state.last:
            # Halving and doubling keep P on one ladder of squares.
            rung = state.last * 2.0 ** math.floor(math.log2(h / state.last) + 1e-9)
            for candidate in (rung / 2**n for n in range(4)):
                if abs(remaining / candidate - round(remaining / candidate)) < 1e-6 * (
                    candidate >= min(h / 2, state.last)
                ):
                    return candidate
        return state.last if abs(h - state.last) <= min(4 * EPS * until, 1e-9 * h) else h

    def _first_step(self) -> float:
        layout, duration = self.layout, self.equation.duration
        gaps = [float(np.min(axis.gaps)) for axis in self.state.grid.axes]
        rate = (
            layout.rate(duration)
            + sum(a.speed / gap for a, gap in zip(layout.axes, gaps, strict=True)) / 3
        )
        h = 4 * self.plan.accuracy ** (1 / self.stepper.error_order) / rate
        if layout.rough:
            h = min(
                h,
                *(
                    3 * gap**2 / (a.diffusion.max() + 1e-300)
                    for a, gap in zip(layout.axes, gaps, strict=True)
                ),
            )
        return h

    def _node(self, n: int) -> float:
        steps = self.settings.steps
        return float(
            steps[n]
            if isinstance(steps, np.ndarray)
            else self.equation.duration * (n / (steps or 1))
        )

    def _fixed_step(self, end: float, until: float) -> Trial:
        state = self.state
        self._h = (
            state.last if abs(end - state.tau - state.last) <= 4 * EPS * end else end - state.tau
        )
        while True:
            self._prepare()
            trial = self._trial(self._h, end, until, estimate=False)
            if not math.isfinite(trial.values.sum()):
                raise watch.overstepped(self, end)
            if self._resolved(trial, end, max(until, end)):
                return trial

    def _trial(self, h: float, end: float, until: float, estimate: bool) -> Trial:
        state = self.state
        if self._slope is None:
            self._slope = self.system.slope(state.tau, state.values)
        state.work += state.values.size * self.stepper.cost
        accuracy = self.plan.accuracy * (1 if self.stepper.fitted else EMBEDDED_ROOM)
        if self.layout.rough:  # early errors are as rough as the data, and diffusion thins them out
            accuracy /= math.sqrt(min(1, end / self.layout.horizon(until, self.equation.duration)))

        def size(error: Array, values: Array) -> float:
            weights = self._weights(end)
            self._scales = np.maximum(weighted_max(values, weights), DECAYED * state.peak) + 1e-300
            excess = (weighted_max(error, weights) / self._scales).max()
            # A stiff error is steep. It fades within a step, so it counts only at a stored time.
            for i, span in enumerate(self.equation.spans if self.stepper.stiff and end == until else ()):
                rise, slope = (weighted_max(state.grid.derivative(u, i), weights) for u in (error, values))
                excess = max(excess, (rise / np.maximum(slope, self._scales / span.length)).max() / STEEP_ROOM)
            return float(excess) / accuracy

        self._scales: Array | None = None
        guess = None if state.polynomial is None else continued(state.polynomial, h / state.last)
        return self.stepper.trial(state.tau, h, state.values, self._slope, guess, size, estimate)

    def _resolved(self, trial: Trial, end: float, until: float) -> bool:
        """Review the grid. If it was too coarse for this step, the step is to be taken again."""
        state, weights = self.state, self._weights(end) if self.adapts else []
        if not self.adapts:
            return True
        if self._scales is None:
            self._scales = np.maximum(weighted_max(trial.values, weights), DECAYED * state.peak)
        demand = Demand(
            accuracy=self.plan.accuracy,
            scales=self._scales,
            weights=weights,
            horizon=self.layout.horizon(until - end, self.equation.duration),
            rate=state.rates.stiffness + 1 / self.equation.duration,
            largest=self._largest,
            ceilings=self.plan.ceilings(end, 2 * end - state.tau),
        )
        verdict = review(self.layout, state.grid, trial.values, demand)
        state.capped |= verdict.capped
        if verdict.too_coarse:  # the old values must not be coarsened along any other axis
            pairs = zip(verdict.grid.axes, state.grid.axes, strict=True)
            state.next_grid = Grid(
                tuple(
                    new if new.size >= old.size or new.spacing < old.spacing else old
                    for new, old in pairs
                )
            )
        elif verdict.grid is not state.grid:
            self._coming = verdict.grid
        return not verdict.too_coarse

    def _accept(self, end: float, h: float, trial: Trial) -> None:
        state = self.state
        spacings = tuple(
            math.inf if isinstance(a, Elements) else a.spacing for a in state.grid.axes
        )
        state.trail.note(state.tau, h, spacings)
        state.tau, state.values, state.last, state.steps = end, trial.values, h, state.steps + 1
        state.polynomial = trial.polynomial
        self._slope, state.next_grid, self._coming = trial.slope, self._coming, None

    def _prepare(self) -> None:
        """Take up a new grid, or make L again, if either is due."""
        state, self._coming = self.state, None
        changed = self._kinked() != state.kinked
        state.kinked ^= changed
        if state.next_grid is not None:
            grid, state.next_grid = state.next_grid, None
            limits.check_grid(self.equation, self.settings, self.layout, grid.shape, state.tau)
            if state.tau:
                values = state.grid.transfer(state.values, grid)
            else:
                values = first_values(self.equation, self.layout, grid, self.plan)
            state.grid, state.values = grid, values
        elif not changed and state.tau < state.fitted_at + self.system.lifetime:
            return
        state.fitted_at, state.polynomial = state.tau, None
        self._build(fresh=True)

    def _kinked(self) -> bool:
        """Does the solution keep needing a grid that is far finer than its steps suggest?"""
        state, system = self.state, self.system
        if not self.adapts or self.settings.steps is not None or system.transport.stiff:
            return False
        stiffness = state.last * system.expectation.radius
        if state.kinked:
            return stiffness > KINKED / 10
        settled = state.next_grid is None and state.values.size < limits.MAX_FITTED_VALUES
        return settled and stiffness > KINKED and bool(self.equation.reaction.functions)

    def _build(self, fresh: bool) -> None:
        state, settings = self.state, self.settings
        limits.check_grid(self.equation, settings, self.layout, state.grid.shape, state.tau)
        self.system = system = System(self.equation, self.layout, state.grid, state.fitted_at)
        variate = settings.control_variate
        if variate is None and settings.scheme and settings.steps is not None:
            variate = None if system.transport.stiff else False
        self.stepper = Stepper(system, settings.scheme, variate, system.transport.stiff or state.kinked)
        meshes = [axis for axis in state.grid.axes if isinstance(axis, Elements)]
        if fresh and meshes:  # join the elements, and bring in the values at walls
            state.values = system.values(state.tau, system.expectation.forward(state.values))
        self._dyadic = any(mesh.local for mesh in meshes)
        self._slope: Array | None = None
        self._coming: Grid | None = None
        self._weights_at: tuple[float, list[Array | None]] = (math.nan, [])

    def _weights(self, tau: float) -> list[Array | None]:
        # They change slowly, so one set serves each thirty-second of the run.
        remaining = math.ceil(32 * (1 - tau / self.equation.duration) - 1e-9) / 32
        if remaining != self._weights_at[0]:
            self._weights_at = remaining, self.layout.influences(self.state.grid, remaining)
        return self._weights_at[1]

    def scout(self, state: State | None = None) -> March:
        """A cheap copy of this march, with steps of its own, that keeps its grid."""
        state = dataclasses.replace(
            state or self.state, next_grid=None, polynomial=None, trail=type(self.state.trail)()
        )
        settings = dataclasses.replace(self.settings, steps=None, scheme=None, tol=1e-6)
        plan = dataclasses.replace(self.plan, accuracy=1e-6)
        return March(self.equation, settings, self.layout, plan, state, scouting=True)

    def error(self, kind: type[SolveError], message: str) -> SolveError:
        return kind(message, self.equation.clock(self.state.tau))
