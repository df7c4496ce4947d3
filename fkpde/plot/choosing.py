"""Choosing the fields, times and slices that a picture shows. Nothing else is read from disk."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from fkpde._types import Array
from fkpde.errors import ProblemError
from fkpde.model.checks import number, shown
from fkpde.model.exact import exact_like
from fkpde.model.problem import as_bsde
from fkpde.plot.canvas import Target
from fkpde.waves.stored import Stored

Fields: TypeAlias = str | Sequence[str] | None
Times: TypeAlias = int | Sequence[float] | Array | None

#: The step that differentiates a known solution, as a share of the window. It leaves errors near
#: 1e-10, far below the width of a line.
NUDGE = 1e-6


def solution(ds: Any) -> Stored:
    """One solution, with every dimension but t and the axes of space squeezed out."""
    stored = Stored.of(ds)
    if stored.swept:
        first = ", ".join(f"{name}=0" for name in stored.swept)
        raise ProblemError(f"ds is a sweep. Choose one member, such as ds.isel({first}).")
    kept = ("t", *stored.axes)
    single = [dim for dim, size in stored.ds.sizes.items() if size == 1 and dim not in kept]
    return Stored(stored.ds.squeeze(single), stored.problem)


def cut(stored: Stored, kept: Sequence[str]) -> Stored:
    """The slice through the middle of all the other axes."""
    middle = {axis: stored.ds.sizes[axis] // 2 for axis in stored.axes if axis not in kept}
    return Stored(stored.ds.isel(middle), stored.problem)


def line(ds: Any) -> Stored:
    stored = solution(ds)
    return cut(stored, stored.axes[:1])


def first_axis(stored: Stored, picture: str) -> str:
    if not stored.axes:
        raise ProblemError(
            f"{picture} needs several points in space, but this result has one. Use profiles, "
            "which then draws the values against time."
        )
    return stored.axes[0]


def fields(stored: Stored, field: Any, ax: Target) -> list[str]:
    if field is None:
        return [stored.main_field] if isinstance(ax, Axes) else stored.fields
    names = field if isinstance(field, list | tuple) and field else [field]
    return [stored.variable(name) for name in names]


def spread(length: int, most: int) -> Array:
    """At most this many indices, evenly spread, with both ends."""
    return np.unique(np.linspace(0, length - 1, min(most, length)).round().astype(int))


def time_indices(stored: Stored, times: Any, default: int) -> Array:
    times = default if times is None else times
    if isinstance(times, numbers.Integral) and not isinstance(times, bool) and int(times) > 0:
        count = stored.ds.sizes["t"]
        return spread(count, int(times)) if times != 1 else np.array([time_index(stored, None)])
    if np.ndim(times) != 1 or not len(times):
        raise ProblemError(
            f"times must be how many to draw, or a list of them, not {shown(times)}."
        )
    return np.unique([time_index(stored, time) for time in times])


def time_index(stored: Stored, time: Any) -> int:
    """The stored time nearest to `time`; by default, the one furthest from the data."""
    t = stored.ds["t"].values
    if time is None:
        return 0 if stored.backward else len(t) - 1
    slack = 1e-9 * max(abs(t[0]), abs(t[-1]))
    if not t[0] - slack <= number("A time", time) <= t[-1] + slack:
        raise ProblemError(f"The time {time} is outside the stored ones, {t[0]:g} to {t[-1]:g}.")
    return int(np.argmin(abs(t - time)))


def known_values(problem: Any, ds: xr.Dataset, names: Sequence[str]) -> dict[str, xr.DataArray]:
    """Those of the variables that the problem's `exact` gives, at the coordinates of `ds`."""
    if problem is None:
        return {}
    domain = as_bsde(problem)._equation.domain
    if missing := [axis for axis in domain if axis not in ds.coords]:
        raise ProblemError(f"exact has the axis {missing[0]}, but ds has not. Pass its problem.")
    exact = exact_like(problem, ds)
    if exact is None:
        raise ProblemError("exact must be a problem that was given exact=, and this one was not.")
    known = {name: exact[name] for name in names if name in exact}
    for axis, window in domain.items():
        step = NUDGE * (window.hi - window.lo)
        for field in (field for field in exact if f"{field}_{axis}" in names):
            ahead, behind = (
                exact_like(problem, ds.assign_coords({axis: ds[axis] + s})) for s in (step, -step)
            )
            assert ahead is not None and behind is not None
            slope = (ahead[field].values - behind[field].values) / (2 * step)
            known[f"{field}_{axis}"] = exact[field].copy(data=slope)
    if not known:
        raise ProblemError(f"exact does not give {' or '.join(names)}. Leave it out.")
    return known
