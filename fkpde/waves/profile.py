"""Crossings and peaks of one stored profile, found between its points."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import KroghInterpolator
from scipy.optimize import brentq

from fkpde._types import Array

#: Values and slopes that each local polynomial matches. On the default stored points, degree 11
#: leaves an error below that of the solver at its tightest tolerances.
CONDITIONS = 12
#: A peak must stand out by this share of the profile's range, so that ripples do not count.
PROMINENCE = 1e-3


@dataclass(frozen=True)
class Profile:
    x: Array
    values: Array
    slopes: Array | None
    period: float | None

    def crossings(self, level: float) -> tuple[Array, Array]:
        """The cells in which the profile passes through `level`, and whether it rises there."""
        # A point exactly on the level takes no side: touching is not crossing.
        points = np.flatnonzero(np.isfinite(self.values) & (self.values != level))
        above = self.values[points] > level
        changes = above != np.roll(above, -1)
        if self.period is None:
            changes[-1:] = False
        changes &= np.isfinite(np.roll(self.values, -1)[points])
        return points[changes], ~above[changes]

    def peaks(self, noise: float) -> Array:
        """The points that are higher than their neighbours, and stand out from the noise."""
        from scipy.signal import find_peaks  # slow to import, and seldom needed

        n = len(self.x)
        lowest = int(np.nanargmin(self.values))
        order = (lowest + np.arange(n + 1)) % n if self.period else np.arange(n)
        least = max(noise, PROMINENCE * (np.nanmax(self.values) - self.values[lowest]))
        return np.sort(order[find_peaks(self.values[order], prominence=least)[0]])

    def crossing(self, i: int, level: float) -> float:
        """Where the profile equals `level`, between the points i and i + 1."""
        p, width = self._polynomial(i)
        return float(self.x[i] + width * _root(lambda s: p(s) - level, 0.0, 1.0))

    def peak(self, i: int) -> tuple[float, float]:
        """The place and the height of the maximum next to point i."""
        p, width = self._polynomial(i)
        before = (self._points(np.array(i - 1)) - self.x[i]) / width
        bracket = (0.0, 1.0) if p.derivative(0.0) > 0 else (float(before), 0.0)
        s = _root(p.derivative, *bracket)
        return float(self.x[i] + width * s), float(p(s))

    def _polynomial(self, i: int) -> tuple[KroghInterpolator, float]:
        """Hermite's interpolant in s, running from 0 to 1 across cell i; and the cell's width."""
        n = len(self.x)
        count = min(CONDITIONS if self.slopes is None else CONDITIONS // 2, n)
        first = i + 1 - count // 2
        first = first if self.period else min(max(first, 0), n - count)
        # Nearest first, which is the stable order for Newton's form.
        near = np.array(sorted(range(first, first + count), key=lambda j: abs(j - i - 0.25)))
        near = near[np.isfinite(self.values[near % n])]
        width = float(self._points(np.array(i + 1)) - self.x[i])
        s, values = (self._points(near) - self.x[i]) / width, self.values[near % n]
        if self.slopes is None or not np.isfinite(self.slopes[near % n]).all():
            return KroghInterpolator(s, values), width
        pairs = np.column_stack([values, width * self.slopes[near % n]])
        return KroghInterpolator(s.repeat(2), pairs.ravel()), width

    def _points(self, indices: Array) -> Array:
        """x, carried on past the seam of a ring."""
        laps, within = np.divmod(indices, len(self.x))
        return np.asarray(self.x[within] + laps * (self.period or 0.0))


def _root(f: Callable[[float], float], a: float, b: float) -> float:
    fa, fb = f(a), f(b)
    if np.sign(fa) == np.sign(fb):  # the root is an end, to round-off
        return a if abs(fa) <= abs(fb) else b
    return float(brentq(f, a, b, xtol=1e-14))
