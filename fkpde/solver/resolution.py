"""Judging whether a grid resolves some values, and proposing a finer or a coarser one.

The measure is what lies in the highest modes: of a Fourier series, of a difference formula or of
an element's polynomial. It is compared with the accuracy, in the values and in their gradient.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from fkpde._types import Array
from fkpde.expectation.elements import Elements
from fkpde.expectation.grid import Grid, GridAxis
from fkpde.expectation.operator import SAWTOOTH_CURVATURE
from fkpde.expectation.uniform import HALF, Uniform
from fkpde.solver.layout import AxisLayout, Layout, weighted_max

#: The highest modes may hold this many times the accuracy, since the error is in the modes beyond
#: them. Each factor was set so that the error of a pass is about its accuracy.
FOURIER_ROOM, DIFFERENCE_ROOM, ELEMENT_ROOM = 3.0, 3.0, 0.15
#: Two degrees are trusted to lower an element's coefficients by no more than this.
FASTEST_FALL = 0.07
#: This share of a ring's wavenumbers counts as its highest.
TOP_SHARE = 0.125
#: Between stored times, the grid may be less accurate by at most this factor.
MOST_RELIEF = 6.0
#: A new grid aims this far below what is allowed, so that it lasts.
AIM = 0.2
#: A coarser grid is taken only if it gains this factor in spacing, or saves this share of elements.
WORTH_COARSENING, WORTH_MERGING = 1.25, 0.15
#: An axis whose highest modes hold this share of what is allowed needs its spacing.
NEEDED = 1e-3
#: Round-off in the highest modes, relative to the field.
NOISE = 2e-15
#: Elements are not halved below this share of the axis.
SHORTEST = 1e-9
#: Below this share, an element is a sliver.
SLIVER = 1e-3
#: An excess that one halving will not cure.
FAR_OFF = 100.0
#: The neighbours that are halved along with an element.
AHEAD = (-2, -1, 1, 2)
#: Large grids are judged on every third line: no resolved feature is narrower.
STRIDE, LARGE = 3, 4000


@dataclass(frozen=True)
class Demand:
    """What the grid is asked to do at one time."""

    accuracy: float
    scales: Array  # for each field
    weights: list[Array | None]
    horizon: float  # the time for which diffusion will smooth before the values are next used
    rate: float  # how fast the generator turns roughness into lasting errors
    largest: tuple[float, ...]  # the most nodes that each axis may have
    ceilings: tuple[float, ...] | None = None  # on the spacing of evenly spaced axes
    #: Will the values be made afresh on the new grid? If they are interpolated instead, roughness
    #: that a coarser grid cannot hold would turn into lasting errors.
    afresh: bool = False
    kinked: bool = False
    idle: float = 0.0  # the time until the next stored one


@dataclass(frozen=True)
class Verdict:
    grid: Grid
    redo: Grid | None  # if the values are not resolved: the grid on which to make them again
    capped: bool  # they are not resolved, but an axis can grow no further
    stiffness: float  # ‖L‖ along the evenly spaced axes that need to be as fine as they are


def review(layout: Layout, grid: Grid, values: Array, demand: Demand) -> Verdict:
    axes, finer, capped = list(grid.axes), list(grid.axes), False
    stiffness = 0.0
    for i, (plan, axis) in enumerate(zip(layout.axes, grid.axes, strict=True)):
        if plan.fixed:
            continue
        judge = _Judge(plan, i, grid, values, demand)
        axes[i], excess = judge.mesh(axis) if isinstance(axis, Elements) else judge.uniform(axis)
        if judge.needed:
            stiffness += SAWTOOTH_CURVATURE * plan.diffusion.max() / axis.spacing**2
        if excess > 1 and (axes[i].size > axis.size or axes[i].spacing < axis.spacing):
            finer[i] = axes[i]
        elif excess > 1:
            capped = True

    def changed(axes: list[GridAxis]) -> Grid | None:
        same = all(new is old for new, old in zip(axes, grid.axes, strict=True))
        return None if same else Grid(tuple(axes))

    return Verdict(changed(axes) or grid, changed(finer), capped, stiffness)


class _Judge:
    """Looks along one axis, at a selection of lines: `lines[field, line, node]`."""

    def __init__(self, plan: AxisLayout, i: int, grid: Grid, values: Array, demand: Demand) -> None:
        self.plan, self.demand, self.largest = plan, demand, demand.largest[i]
        self.ceiling = min(plan.widest, demand.ceilings[i] if demand.ceilings else math.inf)
        strides = [
            slice(
                None,
                None,
                STRIDE if j != i and grid.size > LARGE and isinstance(axis, Uniform) else 1,
            )
            for j, axis in enumerate(grid.axes)
        ]
        part = values[:, *strides]
        for j, weight in enumerate(demand.weights):
            if weight is not None and j != i:
                part = part * weight[(strides[j],)]
        self.lines = part.swapaxes(i + 1, -1).reshape(len(values), -1, grid.shape[i])
        weight = demand.weights[i]
        self.weight = None if weight is None else weight.ravel()
        self.scales = demand.scales + 1e-300
        self.needed = False  # is an even spacing as fine as it is for a reason?

    def uniform(self, axis: Uniform) -> tuple[GridAxis, float]:
        plan, scales = self.plan, self.scales
        rise = weighted_max(np.diff(self.lines), [None if self.weight is None else self.weight[1:]])
        size = np.clip(rise, scales * axis.spacing / plan.span.length, scales)
        if self.demand.idle:
            # Short waves matter most to the gradient, and not if they fade before it is stored.
            fading = -np.expm1(-plan.diffusion * self.demand.idle / axis.spacing**2)
            size = size + fading * (np.minimum(scales, MOST_RELIEF * size) - size)
        room, noise = (
            (FOURIER_ROOM, math.sqrt(axis.size)) if axis.spectral else (DIFFERENCE_ROOM, 1)
        )
        strict = room * self.demand.accuracy * size + NOISE * noise * scales
        allowed = strict / self._lasting(np.array([axis.spacing]))[:, 0]
        coarsening = allowed if self.demand.afresh else strict
        if axis.spectral:
            amplitudes = np.abs(np.fft.rfft(self.lines)).max(axis=1) * (2 / axis.size)
            tails = np.cumsum(amplitudes[:, ::-1], axis=1)
            top = max(3, int(TOP_SHARE * tails.shape[1]))
            rough = tails[:, top - 1]
            needed = (tails > AIM * coarsening[:, None]).any(axis=0).sum()
            factor = (tails.shape[1] - top) / max(needed, 1)
        else:
            rough = self._shortest_waves(axis, 1)
            factor = (AIM / ((rough / coarsening).max() + 1e-30)) ** (1 / (2 * HALF))
            # That rate of growth is the worst case. Where only round-off shows, look instead.
            for stride in (2, 4) if (rough <= 100 * NOISE * scales).all() else ():
                if axis.size < 4 * HALF * stride or (axis.periodic and axis.size % stride):
                    break
                if (self._shortest_waves(axis, stride) <= AIM * stride * coarsening).all():
                    factor = max(factor, stride)
        excess, self.needed = float((rough / allowed).max()), bool((rough > NEEDED * strict).any())
        if self.demand.afresh and self.demand.horizon:  # at a break, it grows about as spacing^5
            factor = (AIM / (excess + 1e-30)) ** 0.2
        if excess > 1:  # the spectrum of an analytic function falls exponentially
            depth = max(math.log((scales / allowed).max()), 2.0)
            factor = min(max((depth - math.log(excess)) / (depth - math.log(AIM)), 0.5), 0.87)
            if self.demand.kinked:  # and that of a function with a kink only as a power
                factor = min(factor, max((AIM / excess) ** (1 / 3), 0.25))
        elif factor < WORTH_COARSENING:
            factor = 1.0
        spacing = min(axis.spacing * min(factor, 4.0), self.ceiling)
        if excess > 1:
            spacing = max(spacing, axis.spacing * plan.count(axis.spacing) / self.largest)
        finer = spacing < axis.spacing * (
            0.9 if excess > 1 else 1 - 1e-9
        ) or self.ceiling < axis.spacing * (1 - 1e-9)
        if finer or (excess <= 1 and spacing > axis.spacing * 1.1):
            other = plan.uniform(min(spacing, self.ceiling))
            return (axis if other == axis else other), excess
        return axis, excess

    def _shortest_waves(self, axis: Uniform, stride: int) -> Array:
        lines = self.lines[..., ::stride]
        waves = dataclasses.replace(axis, size=lines.shape[-1]).shortest_waves(lines, -1)
        if not axis.periodic:  # the formula reaches past the ends there
            waves[..., :HALF] = waves[..., -HALF:] = 0
        return weighted_max(waves, [None if self.weight is None else self.weight[::stride]])

    def mesh(self, mesh: Elements) -> tuple[GridAxis, float]:
        nodes, lines = mesh.degree + 1, self.lines
        weight = 1.0 if self.weight is None else self.weight.reshape(-1, nodes).max(axis=1)
        slopes = weighted_max(mesh.derivative(lines, -1), [self.weight])
        slopes = np.maximum(slopes, self.scales / self.plan.span.length)
        if self.demand.horizon:  # a field that a front will cross is going to be about this steep
            slopes = np.maximum(slopes, self.scales / self.plan.front / 10)
        tails = np.abs(lines.reshape(*lines.shape[:2], -1, nodes) @ mesh.reference.tail.T)
        # The error is in the next two, which are smaller by about as much as these two fell.
        lower, top = tails[..., :2].max(axis=(1, 3)), tails[..., 2:].max(axis=(1, 3))
        beyond = top * np.clip(top / (lower + 1e-300), FASTEST_FALL, 1)
        allowed = self._allowed(mesh.gaps, slopes, lenient=True) + self._noise(mesh, mesh.gaps)
        ratio = (beyond * weight / allowed).max(axis=0)
        excess = float(ratio.max())
        splittable = mesh.lengths > SHORTEST * (mesh.edges[-1] - mesh.edges[0])
        if (splittable & (ratio > 1)).any():
            # Splitting those that are nearly due as well saves making P again soon.
            due = splittable & (ratio > AIM)
            # A feature that needs an element halved may be on its way to the neighbours, unless
            # it sits at a wall or a break.
            free = (mesh.place > 0) & (mesh.place < 2**mesh.level - 1)
            shortest = np.where(due & free, mesh.lengths, np.inf)
            for shift in () if self.demand.afresh else AHEAD:
                due |= abs(np.roll(shortest, shift) / mesh.lengths - 1) < 0.01
            wide = 2 * mesh.gaps > self.plan.widest
            plain = wide & free
            if mesh.local and ((ratio > 1) & plain)[1:-1][plain[:-2] & plain[2:]].any():
                due |= wide  # a front that needs this in open country will need it everywhere
            finer = mesh.split(due)
            # Where a break is far from resolved, go two more levels towards it at once.
            far = (ratio > FAR_OFF) & splittable & (mesh.level > 1)
            ends = np.append(
                mesh.edges[:-1][far & (mesh.place == 0)],
                mesh.edges[1:][far & ~free & (mesh.place > 0)],
            )
            for _ in range(2 if len(ends) and len(self.demand.largest) == 1 else 0):
                finer = finer.split(
                    np.isin(finer.edges[:-1], ends) | np.isin(finer.edges[1:], ends)
                )
            if finer.size <= self.largest:
                return finer, excess
            if not self.demand.afresh:
                return mesh, excess
        firsts = mesh.pairs
        widest = self.plan.widest / (2 if mesh.local and not self.demand.afresh else 1)
        firsts = firsts[2 * mesh.gaps[firsts] <= widest]
        firsts = firsts[~np.isin(mesh.edges[firsts + 1], self.plan.pinned)]
        both = lines[..., firsts[:, None] * nodes + np.arange(2 * nodes)]
        loss = np.abs(both @ mesh.reference.merging_loss.T).max(axis=(1, 3), initial=0)
        if self.weight is not None:
            loss *= np.maximum(np.take(weight, firsts), np.take(weight, firsts + 1))
        gaps = 2 * mesh.gaps[firsts]
        allowed = AIM * self._allowed(gaps, slopes, lenient=self.demand.afresh)
        firsts = firsts[(loss <= allowed + self._noise(mesh, gaps)).all(axis=0)]
        # Slivers go at once, since they magnify round-off in the gradient.
        slivers = (mesh.lengths[firsts] < SLIVER * mesh.lengths.sum()).any()
        enough = 0 if self.demand.afresh or slivers else WORTH_MERGING * len(mesh.level)
        return (mesh.merged(firsts) if len(firsts) > enough else mesh), excess

    def _allowed(self, gaps: Array, slopes: Array, lenient: bool) -> Array:
        size = np.minimum(self.scales[:, None], slopes[:, None] * gaps)
        lasting = self._lasting(gaps) if lenient else 1.0
        return np.asarray(ELEMENT_ROOM * self.demand.accuracy * size / lasting)

    def _noise(self, mesh: Elements, gaps: Array) -> Array:
        """Round-off in the eigenvectors is largest where the quadrature weights are least."""
        return np.asarray(NOISE * np.outer(self.scales, np.sqrt(mesh.lengths.sum() / gaps)))

    def _lasting(self, gaps: Array) -> Array:
        """[field, gap]: the share of an error one cell wide that outlasts the horizon.

        Diffusion erases it in a time gap²/A. What the generator makes of it meanwhile stays, and
        is spread over √(A·horizon). This is why a jump needs a fine grid, but not an endless one.
        """
        horizon, a = self.demand.horizon, self.plan.diffusion[:, None] + 1e-300
        if not horizon:
            return np.ones((len(self.scales), len(gaps)))
        made = (self.demand.rate * gaps + self.plan.speed) * gaps / a
        left = np.exp(-a * horizon / gaps**2 / 4)
        return np.asarray(np.clip(left + made * gaps / np.sqrt(a * horizon), 1e-30, 1))
