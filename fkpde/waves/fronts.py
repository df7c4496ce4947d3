"""`front`: where a wave is, and how fast it goes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from fkpde._types import Array
from fkpde.errors import ProblemError
from fkpde.model.checks import number, shown, suggestion
from fkpde.waves.motion import Tracker, speeds
from fkpde.waves.profile import Profile
from fkpde.waves.stored import Stored, nearest_image

KINDS = ("crossing", "rising", "falling", "peak", "trough")
#: Values read at once, so that a lazily opened file need not fit in memory.
BLOCK = 2**22
#: Relative variation that is put down to round-off, in a result with no estimate of its error.
ROUND_OFF = 1e-12


class _Default(str):
    """A name that the caller did not choose."""


_U = _Default("u")


def front(
    ds: xr.Dataset,
    field: str = _U,
    level: float | None = None,
    *,
    kind: str = "crossing",
    near: float | None = None,
    along: str | None = None,
) -> xr.Dataset:
    """Follow a front or a pulse through the stored times.

    Positions lie between the stored points and are as accurate as the solution. On a ring they
    count the laps. Speeds come from the positions at up to nine neighbouring times, so those must
    be close enough to show any change of speed. Both are NaN where there is no front.

    Args:
        ds: A result, a slice of one, or a sweep.
        field: Any variable of `ds`. By default `u`, or the first field if there is no `u`.
        level: The value that marks the front. By default halfway between the field's least and
            greatest stored values, rounded to about a hundredth of that range.
        kind: "crossing" of the level; only a crossing that is "rising" or "falling" along the
            axis; or the "peak" or "trough" of a pulse, which take no level.
        near: Follow the one that is nearest to this place when one first appears. By default,
            the last crossing along the axis, the highest peak or the deepest trough. To choose
            at a later time, slice `ds` in t.
        along: The axis to search along, if `ds` has several. Each line gets its own front.

    Returns:
        `position(t)` and `speed(t)`, with the `level` as a coordinate, or with the `height(t)` of
        a peak or trough. Other dimensions of `ds` are kept.
    """
    stored = Stored.of(ds)
    name = stored.main_field if field is _U else stored.variable(field)
    axis = _axis(stored, along)
    stored = stored.distinct(axis)
    search = _Search.of(stored, name, axis, kind, level, near)
    variables = stored.ds[[n for n in (name, f"{name}_{axis}") if n in stored.ds]]
    others = [dim for dim in variables[name].dims if dim not in ("t", axis)]
    shape = [variables.sizes[dim] for dim in others]
    tracks, levels = np.empty((3, *shape, variables.sizes["t"])), np.empty(shape)
    for index in np.ndindex(*shape):
        where = dict(zip(others, index, strict=True))
        member = variables.isel({dim: i for dim, i in where.items() if dim not in stored.axes})
        if not any(i for dim, i in where.items() if dim in stored.axes):
            shared = search.level_for(member[name])  # one level for all the lines of a solution
        levels[index] = shared
        tracks[:, *index] = search.follow(variables.isel(where), shared)
    result = _dataset(search, variables, others, tracks, levels)
    result = result.squeeze([dim for dim in others if result.sizes[dim] == 1])
    return result if "t" in ds.dims else result.squeeze("t")


@dataclass(frozen=True)
class _Search:
    field: str
    axis: str
    kind: str
    level: float | None
    near: float | None
    period: float | None
    noise: float  # a profile that varies by less is flat

    @classmethod
    def of(cls, stored: Stored, field: str, axis: str, kind: Any, level: Any, near: Any) -> _Search:
        if kind not in KINDS:
            raise ProblemError(f"kind is {shown(kind)}. {suggestion(kind, KINDS)}")
        if level is not None and kind in ("peak", "trough"):
            raise ProblemError(f"A {kind} has no level, but level is {level}. Leave one out.")
        estimate = float(stored.ds[field].attrs.get("error_estimate", 0.0))
        return cls(
            field,
            axis,
            kind,
            None if level is None else number("level", level),
            None if near is None else number("near", near),
            stored.period(axis),
            estimate if math.isfinite(estimate) else 0.0,
        )

    @property
    def extreme(self) -> bool:
        return self.kind in ("peak", "trough")

    def level_for(self, values: xr.DataArray) -> float:
        if self.level is not None or self.extreme:
            return np.nan if self.level is None else self.level
        ranges = np.array([_range(block) for block in _blocks(values)])
        lo, hi = _range(ranges)
        if not hi > lo:
            return lo
        # Rounded, so that a front from 1 to 0 is marked at ½ although its tails are cut off.
        return round((lo + hi) / 2, 2 - round(math.log10(hi - lo)))

    def follow(self, line: xr.Dataset, level: float) -> Array:
        """The position, speed and height at each time, on one line through one solution."""
        times = line["t"].values.astype(float)
        tracker = Tracker(float(np.ptp(line[self.axis].values)), self.period)
        position, height = np.full((2, len(times)), np.nan)
        rises = {"rising": True, "falling": False}.get(self.kind)
        for n, (t, profile) in enumerate(zip(times, self._profiles(line), strict=True)):
            points, rising = self._candidates(profile, level)
            if rises is not None:
                points, rising = points[rising == rises], rising[rising == rises]
            if np.isfinite(tracker.position):
                found = tracker.find(t, profile.x[points])
                point = None if found is None else points[found]
            elif len(points):
                first = self._first(profile, points)
                point, rises = points[first], rising[first]
                alike = points[rising == rises]
                tracker.start(t, profile.x[alike], int(np.searchsorted(alike, point)))
            else:
                point = None
            if point is not None:
                place, height[n] = self._locate(profile, int(point), level)
                position[n] = tracker.move(t, place)
        return np.array([position, speeds(times, position), height])

    def _profiles(self, line: xr.Dataset) -> Iterator[Profile]:
        """Each stored profile; upside down for a trough, which then is a peak."""
        x, sign = line[self.axis].values.astype(float), -1.0 if self.kind == "trough" else 1.0
        line = line.transpose("t", self.axis)
        for blocks in zip(*(_blocks(variable) for variable in line.values()), strict=True):
            for values, *slopes in zip(*blocks, strict=True):
                yield Profile(x, sign * values, sign * slopes[0] if slopes else None, self.period)

    def _candidates(self, profile: Profile, level: float) -> tuple[Array, Array]:
        lo, hi = _range(profile.values)
        noise = ROUND_OFF * max(abs(lo), abs(hi))
        if not hi - lo > max(noise, self.noise):
            return np.empty(0, int), np.empty(0, bool)
        if not self.extreme:
            return profile.crossings(level)
        peaks = profile.peaks(max(noise, self.noise))
        return peaks, np.ones(len(peaks), bool)

    def _first(self, profile: Profile, points: Array) -> int:
        if self.near is not None:
            return int(np.argmin(abs(nearest_image(profile.x[points] - self.near, self.period))))
        return int(np.argmax(profile.values[points] if self.extreme else points))

    def _locate(self, profile: Profile, point: int, level: float) -> tuple[float, float]:
        if not self.extreme:
            return profile.crossing(point, level), level
        place, height = profile.peak(point)
        return place, -height if self.kind == "trough" else height


def _axis(stored: Stored, along: Any) -> str:
    axes = stored.axes
    if not axes:
        raise ProblemError("ds has a single point in space, and a front needs a line of them.")
    if along is None and len(axes) > 1:
        cut = ", ".join(f"{axis}=0" for axis in axes[1:])
        raise ProblemError(
            f"ds has the axes {', '.join(axes)}, and a front is found along one. Pass a slice, "
            f'such as ds.sel({cut}, method="nearest"), or along="{axes[0]}".'
        )
    if along is not None and along not in axes:
        raise ProblemError(f"along is {shown(along)}, not an axis. {suggestion(along, axes)}")
    return str(along or axes[0])


def _blocks(variable: xr.DataArray) -> Iterator[Array]:
    count = variable.sizes["t"]
    step = max(BLOCK * count // variable.size, 1)
    return (variable.isel(t=slice(n, n + step)).values for n in range(0, count, step))


def _range(values: Array) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    return (float(finite.min()), float(finite.max())) if finite.size else (np.nan, np.nan)


def _dataset(
    search: _Search, source: xr.Dataset, others: list[Any], tracks: Array, levels: Array
) -> xr.Dataset:
    length, time, size = (source[n].attrs.get("units") for n in (search.axis, "t", search.field))
    pace = f"{length or 1}/{time if time.isalnum() else f'({time})'}" if time else length
    position, speed, height = (
        xr.Variable((*others, "t"), values, {"units": units} if units else {})
        for values, units in zip(tracks, (length, pace, size), strict=True)
    )
    result = xr.Dataset(
        {"position": position, "speed": speed},
        {name: c for name, c in source.coords.items() if search.axis not in c.dims},
        {"field": str(search.field), "axis": search.axis, "kind": search.kind},
    )
    if search.extreme:
        return result.assign(height=height)
    return result.assign_coords(level=(others, levels, height.attrs))
