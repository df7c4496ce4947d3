"""How far beyond an open end of the window the grid must reach.

A path of the forward process strays a distance m from its drift in a time T with probability
about exp(−m²/4AT), and what it finds there grows on the way by at most exp(λT). So what lies
beyond m = vT + √(4AT (λT + ℓ)) changes the answer by less than exp(−ℓ).
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from dataclasses import dataclass

import numpy as np

from fkpde._types import Array
from fkpde.expectation.grid import lattice
from fkpde.expectation.operator import SAWTOOTH_FADE
from fkpde.expectation.uniform import HALF
from fkpde.model.equation import Equation, asks, shape_of
from fkpde.solver.probe import FAR, Probe
from fkpde.solver.rates import Rates

#: A path may stray within these fractions of the time; against the drift, a dash goes furthest.
HORIZONS = [4.0**-n for n in range(8)]
#: Where coefficients vary, paths are traced in at least and at most this many steps.
FEWEST_STEPS, MOST_STEPS = 32, 400
#: A flow that stretches without limit is first cut at this multiple of the margin that the
#: window's own coefficients need. Each later pass widens it, and must agree.
FIRST_CUT = 4.0
#: Bounded data count as at most exp of this times larger outside the window than in it.
BOUNDED_EXCESS = 14.0
#: Data this close to their value at infinity, relative to their size, are flat.
FLAT = 1e-25
#: Points that confirm flatness, by the number of axes.
CONFIRMING = {1: 20_000, 2: 300, 3: 60}


@dataclass(frozen=True)
class Margin:
    core: float  # anything this close may reach the window in full
    fade: float  # over this further distance, its influence falls to exp(−exponent)
    exponent: float
    absorbing: float = 0.0  # the rate at which the outer part is held at zero, if it must be
    layer: float = math.inf  # the width A/v of the layer in which an outflow meets the grid's end

    def width(self, spacing: float = 0.0) -> float:
        return self.core + self._fade(1.0, spacing)

    def influence(self, distance: Array, remaining: float, spacing: float) -> Array:
        """How much an error at a distance matters, with this share of the time remaining."""
        beyond = np.maximum(distance - self.core * remaining, 0) / self._fade(remaining, spacing)
        return np.asarray(np.exp(-self.exponent * np.minimum(beyond, 1e9) ** 2))

    def _fade(self, remaining: float, spacing: float) -> float:
        # A difference formula feels the end of the grid j cells away as about exp(−j²/HALF). If
        # the cells are too wide for the layer at an outflow, its sawtooth fades only as exp(−κj).
        cells = math.sqrt(HALF * self.exponent)
        if spacing > self.layer:
            fade = max(SAWTOOTH_FADE, 1.6 * self.layer / spacing)
            cells = max(cells, (1.25 * self.exponent - 5) / fade)
        return math.hypot(self.fade * math.sqrt(remaining), cells * spacing) + 1e-300


def find_margins(
    probe: Probe, rates: Rates, accuracy: float, stretch: float
) -> dict[tuple[int, int], Margin]:
    """A margin for each open (axis, side)."""
    equation = probe.equation
    ends = [(i, s) for i, span in enumerate(equation.spans) for s in (0, 1) if span.is_open(s)]
    margins = {end: _steady(probe, rates, *end, -math.log(accuracy)) for end in ends}
    window = np.array([(span.lo, span.hi) for span in equation.spans])
    if ends and not equation.constants and not probe.constant_within(_widened(window, margins)):
        margins = _traced(probe, rates, window, margins, stretch)
    for (i, side), margin in margins.items():
        speed = probe.fastest[i] + rates.speeds[i].max()
        layer = probe.a[:, i].min() / speed if speed else math.inf
        margins[i, side] = dataclasses.replace(
            margin, core=margin.core * stretch, fade=margin.fade * stretch, layer=float(layer)
        )
    return margins


def _widened(window: Array, margins: dict[tuple[int, int], Margin]) -> Array:
    box = window.copy()
    for (i, side), margin in margins.items():
        box[i, side] += (2 * side - 1) * margin.width()
    return box


def _steady(probe: Probe, rates: Rates, i: int, side: int, exponent: float) -> Margin:
    """The margin for constant coefficients."""
    duration, growth = probe.equation.duration, rates.growth
    a = float(probe.a[:, i].max())
    speed = float(((2 * side - 1) * probe.v[:, i]).max() + rates.speeds[i, side])

    def reach(exponent: float) -> float:
        times = [duration * share for share in (HORIZONS if speed < 0 else [1.0])]
        if speed < 0:  # the best dash against a steady drift
            times.append(min(duration, a * exponent / speed**2))
        return max(speed * s + math.sqrt(4 * a * s * (growth * s + exponent)) for s in times)

    # Data that are larger outside the window than in it matter from further away.
    profile, excess = probe.profile(i, side, probe.values), 0.0
    for _ in range(2 if profile.size else 0):
        count = np.searchsorted(probe.distances[i], reach(exponent + excess)) + 1
        ratio = profile[:, :count].max(axis=1) / (probe.scale + 1e-300)
        excess = math.log(max([1.0, *(r for r in ratio.tolist() if r < math.inf)]))
        excess = min(excess, BOUNDED_EXCESS if excess < 1 or probe.bounded else 100.0)
    core = reach(0.0) if speed >= 0 else max(0.0, speed + 2 * math.sqrt(a * growth)) * duration
    return Margin(core, max(reach(exponent + excess) - core, 0.0), exponent + excess)


def _traced(
    probe: Probe, rates: Rates, window: Array, steady: dict[tuple[int, int], Margin], stretch: float
) -> dict[tuple[int, int], Margin]:
    """Margins for coefficients that vary, from the paths that stray furthest."""
    equation = probe.equation
    exponent = max(margin.exponent for margin in steady.values())
    limit = probe.units[:, None] * FAR
    inward = _strayed(equation, window, rates, exponent, limit, backward=True)
    margins = {}
    for (i, side), guess in steady.items():
        cut = FIRST_CUT * stretch**2 * (guess.width() + probe.units[i])
        width, absorbing = inward[i, side], 0.0
        if width > cut / 2 and (active := _activity(probe, rates, i, side, width)) is not None:
            # The flow brings in only a flat state, so it is enough to cover what spreads out.
            box = window.copy()
            box[i, side] += (2 * side - 1) * active[0]
            outward = _strayed(equation, box, rates, exponent, limit, backward=False)[i, side]
            trimmed = 1.3 * (active[0] + outward) + 0.1 * probe.units[i]
            if trimmed < width:
                pull = 8 * probe.fastest[i] / equation.spans[i].length  # 4 |∂v/∂x|, if v is linear
                absorbing = active[1] * (2 * rates.growth + pull)
                margins[i, side] = Margin(0.0, trimmed, 0.0, absorbing)
                continue
        elif width > cut:
            width = cut
        core = max(width - guess.fade, 0.0)
        margins[i, side] = Margin(core, width - core, guess.exponent)
    return margins


def _strayed(
    equation: Equation, box: Array, rates: Rates, exponent: float, limit: Array, backward: bool
) -> Array:
    """[axis, side]: how far from the box paths get when the noise pushes them straight out.

    Backward, they are the paths along which the box is influenced; forward, those it influences.
    """
    duration, d = equation.duration, len(box)
    corners = np.array(list(itertools.product(*(np.linspace(*ends, 3) for ends in box))))
    launches = np.arange(8) / 8 if asks(equation.transport, "t") else [0.0]
    plans = duration * np.array([(s, min(h, 1 - s)) for s in launches for h in HORIZONS[:5]])
    launch, horizon = plans.T[..., None]
    push = np.sqrt(4 * (rates.growth + exponent / horizon))
    open_ends = np.array([[span.is_open(side) for side in (0, 1)] for span in equation.spans])
    fence = box + limit * [-1, 1] * open_ends
    reached = box.copy()

    def velocity(k: int, s: float, ds: float, x: Array) -> Array:
        points = [xi.reshape(-1, *[1] * (d - 1)) for xi in x]
        a, v = equation.coefficients(k, duration - s if backward else s, points)
        a, v = (
            np.reshape([np.broadcast_to(e, shape_of(points)) for e in part], x.shape)
            for part in ([row[i] for i, row in enumerate(a)], v)
        )
        outward = np.sign(x - x[..., [len(corners) // 2]])
        return np.nan_to_num(np.array([v if backward else -v, outward * np.sqrt(abs(a)) * push]))

    for k in {
        (equation.diffusions[k], equation.drifts[k]): k for k in range(len(equation.fields))
    }.values():
        x, s, ds = np.repeat(corners.T[:, None], len(plans), axis=1), 0.0, duration / 256
        for _ in range(MOST_STEPS):
            ds = min(ds, duration - s, duration / FEWEST_STEPS)
            moving = np.clip(s + ds - launch, 0, ds)
            pushed = np.clip(s + ds - launch, 0, horizon) - np.clip(s - launch, 0, horizon)
            times = np.array([moving, pushed])[:, None]
            first = (velocity(k, s, ds, x) * times).sum(axis=0)
            euler = np.clip(x + first, fence[:, :1, None], fence[:, 1:, None])
            heun = x + (first + (velocity(k, s + ds, ds, euler) * times).sum(axis=0)) / 2
            heun = np.clip(heun, fence[:, :1, None], fence[:, 1:, None])
            misfit = (abs(heun - euler).max(axis=(1, 2)) / np.diff(reached)[:, 0]).max() / 0.01
            if misfit <= 1:
                x, s = heun, s + ds
                reached[:, 0] = np.minimum(reached[:, 0], x.min(axis=(1, 2)))
                reached[:, 1] = np.maximum(reached[:, 1], x.max(axis=(1, 2)))
            if s >= duration * (1 - 1e-12):
                break
            ds *= np.clip(0.8 / math.sqrt(misfit + 1e-9), 0.1, 2)
    carried = rates.speeds if backward else rates.speeds[:, ::-1]
    return np.asarray(abs(reached - box) + carried * duration)


def _activity(
    probe: Probe, rates: Rates, i: int, side: int, width: float
) -> tuple[float, bool] | None:
    """How far out the data stop varying, and whether they are zero from there on.

    None if they never do, or if the generator or a wall would not leave a flat state flat.
    """
    equation, name = probe.equation, probe.equation.spans[i].name
    lines = [line[probe.window[j]] for j, line in enumerate(probe.lines)]
    lines = [np.linspace(line[0], line[-1], CONFIRMING[probe.d]) for line in lines]
    count = CONFIRMING[probe.d]
    distance = np.union1d(np.linspace(0, width, count), np.geomspace(width / FAR**2, width, count))
    span = equation.spans[i]
    lines[i] = span.hi + distance if side else span.lo - distance
    x = lattice(lines)
    values = equation.data(x)
    others = tuple(j for j in range(values.ndim) if j != i + 1)
    size = np.maximum(abs(values).reshape(len(values), -1).max(axis=1), probe.scale) + 1e-300
    size = size.reshape(-1, *[1] * probe.d)
    change = (abs(values - values.take([-1], i + 1)) / size).max(axis=others)
    flat = FLAT * math.exp(-min(rates.growth * equation.duration, 600))
    start = np.flatnonzero(~(change <= flat)).max(initial=0)
    if distance[start] > width / 2 or asks(equation.wall_functions, name):
        return None
    outer = (slice(None),) * i + (slice(start + 1, None),)
    far, x[i] = values[:, *outer], x[i][outer]
    still = {key: np.zeros(far.shape[1:]) for key in equation.needs}
    generator = equation.generator(x)
    times = np.linspace(0, equation.duration, 17 if asks(equation.reaction.functions, "t") else 1)
    resting = all(
        (abs(f) / size).max() * equation.duration <= FLAT
        for f in (values[:, *outer] / equation.duration, *(generator(t, far, still) for t in times))
    ) and not equation.walls.keys() - {(k, i, 1 - side) for k in range(len(values))}
    uneven = equation.form != "standard" or asks(equation.reaction.functions, name)
    return None if uneven and not resting else (float(distance[start]), resting)
