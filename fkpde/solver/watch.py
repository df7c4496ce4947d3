"""Watching a march for what no step size can cure: blow-up, stiffness and an unstable state."""

from __future__ import annotations

import logging
import math
from typing import TYPE_CHECKING

import numpy as np

from fkpde.errors import BlowUpError, LimitError, SolveError
from fkpde.solver import limits
from fkpde.solver.probe import spread_out
from fkpde.solver.rates import Rates, as_states, measure, spanning
from fkpde.solver.survey import UNSTABLE

if TYPE_CHECKING:
    from fkpde.solver.march import March

#: The generator is linearised after this many steps, at this many points.
MEASURE_EVERY, MEASURED_POINTS = 16, 96
#: A runaway is suspected when the step has shrunk by this factor while u grew by that one.
SHRUNK, GROWN = 1e3, 2.0
#: The most steps that a scout takes before it gives up.
SCOUT_STEPS = 3000
#: The pace is taken after this many steps. Stiffness is mentioned if it will cost more than those.
PACE_EVERY, MANY_STEPS = 256, 50_000


class Unstable(Exception):
    """The solution has come to an unstable state that the grid was not laid out for."""

    def __init__(self, rates: Rates) -> None:
        self.rates = rates


def after_step(march: March) -> None:
    state = march.state
    if state.steps % MEASURE_EVERY == 0 or state.tau >= march.settings.taus[-1]:
        _measure(march)
    if march.settings.steps is None:
        if _running_away(march) and state.tau > state.scouted_to:
            state.scouted_to = _scouted(march.scout())
        _check_pace(march)


def stalled(march: March, finite: bool) -> SolveError:
    """Why the step can be shortened no further."""
    state, equation = march.state, march.equation
    now = equation.clock(state.tau)
    if march.magnitudes().max() > GROWN * state.calm[1] and state.calm[0] > SHRUNK * state.last:
        k = int(np.argmax(march.magnitudes()))
        index = np.unravel_index(np.argmax(abs(state.values[k])), state.grid.shape)
        places = zip(equation.spans, state.grid.axes, index, strict=True)
        where = ", ".join(f"{s.name} = {s.to_user(axis.nodes[n]):.4g}" for s, axis, n in places)
        return BlowUpError(
            f"The solution blows up at t ≈ {now:.7g}: `{equation.fields[k]}` goes to infinity near "
            f"{where}, however short the steps. Solve over a time that stops short of that.",
            now,
        )
    if march.magnitudes().max() > 1e100:
        cause = "the solution has grown too large for floating point. Rescale it, or stop sooner."
    elif finite:
        cause = "the reaction is singular there, or flips back and forth across a jump. Smooth it."
    else:
        cause = (
            "a reaction, coefficient or wall value is not finite there. If the reaction takes a "
            "root or a logarithm, guard it against errors just below zero, as in np.maximum(u, 0)."
        )
    return SolveError(f"No step gets past t = {now:.7g}: {cause}", now)


def overstepped(march: March, end: float) -> SolveError:
    """Why a step of the caller's own size did not stay finite: adaptive steps tell."""
    from fkpde.solver.march import first_state

    scout = march.scout(first_state(march.equation, march.layout, march.state.grid, march.plan))
    try:
        while scout.state.tau < end and scout.state.steps < SCOUT_STEPS:
            scout.adaptive_step(end)
            _running_away(scout)
    except SolveError as error:
        return error
    now = march.equation.clock(march.state.tau)
    return SolveError(
        f"The step from t = {now:.7g} is not finite, though shorter steps are. The steps are too "
        "large for this problem: give more, or leave `steps` out.",
        now,
    )


def _measure(march: March) -> None:
    state, equation = march.state, march.equation
    states = as_states(equation, state.values, march.system.gradient(state.values))
    # Wall nodes are left out: a coefficient may be singular there.
    chosen = spread_out(state.grid.size - 2, MEASURED_POINTS) + 1
    states, bounds = states[:, chosen], spanning(states)
    index = np.unravel_index(
        np.append(chosen, [chosen[len(chosen) // 2]] * bounds.shape[1]), state.grid.shape
    )
    x = [axis.nodes[n] for axis, n in zip(state.grid.axes, index, strict=True)]
    state.rates = now = measure(equation, state.tau, x, np.hstack([states, bounds]), len(chosen))
    state.totals = state.totals.plus(now, state.tau - state.measured_at)
    state.measured_at = state.tau
    foreseen = march.layout.rates.invasion * equation.duration
    if state.totals.invasion > 1.5 * foreseen + UNSTABLE and not all(
        a.local for a in march.layout.axes
    ):
        invasion = max(now.invasion, state.totals.invasion / state.tau)
        raise Unstable(Rates(invasion, 0.0, invasion, 0 * now.speeds))


def _running_away(march: March) -> bool:
    state = march.state
    if state.last > state.calm[0]:
        state.calm = state.last, float(march.magnitudes().max())
    return state.calm[0] > SHRUNK * state.last and march.magnitudes().max() > GROWN * state.calm[1]


def _scouted(scout: March) -> float:
    """Follow a runaway on the present grid. It blows up, or this is the time when it has calmed."""
    state, end = scout.state, float(scout.settings.taus[-1])
    first, shortest = state.steps, state.last
    while state.tau < end and state.last < 30 * shortest and state.steps < first + SCOUT_STEPS:
        scout.adaptive_step(end)
        shortest = min(shortest, state.last)
    return state.tau


def _check_pace(march: March) -> None:
    state, end = march.state, float(march.settings.taus[-1])
    most = limits.most_steps(march.settings, state.values.size)
    if state.steps % PACE_EVERY and (state.steps < most or state.tau >= end):
        return
    (since, before), h = state.pace, state.last
    if state.steps % PACE_EVERY == 0:
        h = (state.tau - since) / PACE_EVERY
    state.pace, needed = (state.tau, h), state.steps + (end - state.tau) / h
    stiff = state.rates.stiffness * h > 0.5 and state.rates.stiffness > 3 * state.rates.growth
    cause = f"The solution needs steps of about {h:.2g}"
    if stiff:
        cause = (
            f"The reaction is stiff: it relaxes in a time of {1 / state.rates.stiffness:.2g}, "
            f"which holds explicit steps to about {h:.2g}"
        )
    # A short spell of small steps, as at an ignition, says nothing about the rest of the run.
    steady = math.isfinite(before) and 0.7 < h / before < 1.5
    if state.steps >= most or (needed > most and steady and (stiff or state.steps > most / 50)):
        fix = "Replace the fastest process by its equilibrium" if stiff else "Use a larger tol"
        raise march.error(
            LimitError,
            f"{cause}. The run would take about {needed:.2g} of them, and the limit is {most:.3g}. "
            f"{fix}, solve over a shorter time, or raise max_steps.",
        )
    if stiff and steady and needed > MANY_STEPS and not state.warned and not march.plan.number:
        logging.getLogger("fkpde").warning(
            "%s. The run will take about %.2g of them.", cause, needed
        )
        state.warned = True
