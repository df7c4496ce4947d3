"""Data given as a `DataArray`, turned into a function of the axes."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from fkpde._types import Array
from fkpde.errors import ProblemError
from fkpde.model.axes import Axis, Periodic
from fkpde.model.calling import Adapter

#: Degree of the spline through smooth samples: enough to carry on from an earlier run.
DEGREE = 9
#: Samples are smooth if a spline through half of them beats straight lines by this factor.
SMOOTH_GAIN = 20.0
#: Samples are noise if half of them bend by this share of the sharpest bend.
NOISY = 0.05


def interpolant(label: str, data: xr.DataArray, domain: Mapping[str, Axis]) -> Adapter:
    """Join smooth samples by a spline, and others by straight lines, which do not ring.

    Beyond the last sample on an open axis, the data keep its value.
    """
    data = _checked(label, data, domain)
    names = tuple(map(str, data.dims))
    values = np.array(data.values, dtype=float)
    knots, cardinal = [], []
    for i, name in enumerate(names):
        x, values = _closed(np.array(data[name].values, float), values, i, domain[name])
        knots.append(x)
    digest = hashlib.sha256(b"".join(a.tobytes() for a in [values, *knots])).hexdigest()[:12]
    for i, (name, x) in enumerate(zip(names, knots, strict=True)):
        spline = _spline(x, np.moveaxis(values, i, 0), isinstance(domain[name], Periodic))
        values = np.moveaxis(spline.c, 0, i)
        cardinal.append((spline.t, spline.k))

    def function(**where: Array) -> Any:
        inside = [_inside(where[n], x, domain[n]) for n, x in zip(names, knots, strict=True)]
        return _evaluate(cardinal, values, inside) if names else values

    text = f"samples of shape {data.shape}, digest {digest}"
    return Adapter(function, names, text, knots=dict(zip(names, knots, strict=True)))


def _checked(label: str, data: xr.DataArray, domain: Mapping[str, Axis]) -> xr.DataArray:
    data = data.squeeze([d for d in data.dims if d not in domain and data.sizes[d] == 1])
    for name in map(str, data.dims):
        if name not in domain:
            raise ProblemError(
                f"{label} has the dimension `{name}`, which is not one of the axes "
                f"({', '.join(domain)}). Rename it, or pick one entry with .isel({name}=-1)."
            )
        if name not in data.coords or data[name].dtype.kind not in "iuf":
            raise ProblemError(f"{label} has no numeric coordinates along `{name}`. Assign them.")
        data = data.sortby(name)
        x, axis = data[name].values.astype(float), domain[name]
        if len(x) < 2 or not np.all(np.diff(x) > 0):
            raise ProblemError(f"{label} needs two or more distinct coordinates along `{name}`.")
        slack = np.diff(x).max() * (1 + 1e-9)  # cell centres, or a ring without its last point
        if x[0] > axis.lo + slack or x[-1] < axis.hi - slack:
            raise ProblemError(
                f"{label} covers {name} from {x[0]:g} to {x[-1]:g}, but the domain runs from "
                f"{axis.lo:g} to {axis.hi:g}. Extend the samples, or shorten the domain."
            )
    if data.dtype.kind not in "biuf" or not np.isfinite(data.values).all():
        raise ProblemError(
            f"{label} holds values that are not finite real numbers. Fill or drop them, for "
            "example with .interpolate_na()."
        )
    return data.transpose(*(name for name in domain if name in data.dims))


def _closed(x: Array, values: Array, i: int, axis: Axis) -> tuple[Array, Array]:
    """On a ring, one turn of the samples with the first repeated at the end."""
    if not isinstance(axis, Periodic):
        return x, values
    period = axis.hi - axis.lo
    turn = np.flatnonzero((x >= axis.lo - 1e-9 * period) & (x < axis.hi - 1e-9 * period))
    if not len(turn):
        raise ProblemError(
            f"The data have no sample between {axis.lo:g} and {axis.hi:g}. Add some."
        )
    return np.append(x[turn], x[turn[0]] + period), values.take(np.append(turn, turn[0]), axis=i)


def _inside(x: Array, knots: Array, axis: Axis) -> Array:
    if isinstance(axis, Periodic):
        x = knots[0] + (x - knots[0]) % (axis.hi - axis.lo)
    return np.clip(x, knots[0], knots[-1])


def _spline(x: Array, values: Array, periodic: bool) -> Any:
    from scipy.interpolate import make_interp_spline

    def misfit(degree: int) -> float:
        half = make_interp_spline(x[::2], values[::2], k=degree)
        return float(np.abs(half(x[1:-1:2]) - values[1:-1:2]).max())

    degree = min(DEGREE, (len(x) // 2 - 2) | 1)
    bends = abs(np.diff(values, 2, axis=0))
    # Noise on a ring has no shape to keep, and its corners would only make the run slow.
    noise = periodic and degree == DEGREE and np.median(bends) > NOISY * bends.max()
    if not noise and (degree < 3 or SMOOTH_GAIN * misfit(degree) > misfit(1)):
        return make_interp_spline(x, values, k=1)
    return make_interp_spline(x, values, k=degree, bc_type="periodic" if periodic else None)


def _evaluate(cardinal: list[tuple[Array, int]], coefficients: Array, where: list[Array]) -> Any:
    from scipy.interpolate import BSpline, NdBSpline

    shape = np.broadcast_shapes(*(x.shape for x in where))
    longest = [int(np.argmax(x.shape)) if x.ndim else 0 for x in where]
    if np.prod([x.size for x in where]) == np.prod(shape) and longest == sorted(longest):
        for i, ((knots, degree), x) in enumerate(zip(cardinal, where, strict=True)):
            along: Callable[[Array], Array] = BSpline(
                knots, np.moveaxis(coefficients, i, 0), degree
            )
            coefficients = np.moveaxis(along(x.ravel()), 0, i)
        return coefficients.reshape(shape)
    all_knots, degrees = zip(*cardinal, strict=True)
    return NdBSpline(all_knots, coefficients, degrees)(np.stack(np.broadcast_arrays(*where), -1))
