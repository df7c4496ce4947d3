"""A problem's known solution on the points of a result. The solver never comes here."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from fkpde.model.equation import shape_of
from fkpde.model.problem import as_bsde
from fkpde.model.trial import sample_points


def try_exact(problem: Any) -> None:
    """Raise now whatever `exact` would raise after a long run."""
    bsde = as_bsde(problem)
    if bsde._exact is not None:
        equation, x = bsde._equation, sample_points(bsde._equation)
        with np.errstate(all="ignore"):
            bsde._exact(equation.scope(equation.duration, x), shape_of(x))


def exact_like(problem: Any, ds: xr.Dataset) -> xr.Dataset | None:
    """The fields that `exact` gives, at the coordinates of `ds`; None if there is no `exact`.

    Any of the coordinates, `t` included, may be a single value, as after `ds.sel(...)`.
    """
    bsde = as_bsde(problem)
    exact, names = bsde._exact, bsde._equation.names
    if exact is None:
        return None
    coords = {name: np.atleast_1d(ds[name].values) for name in ("t", *names.axes)}
    x = np.meshgrid(*(coords[axis] for axis in names.axes), indexing="ij", sparse=True)
    scope = {**names.params, **dict(zip(names.axes, x, strict=True))}
    with np.errstate(all="ignore"):
        values = np.array([exact({**scope, "t": t}, shape_of(x)) for t in coords["t"]])
    known = range(len(names.fields)) if exact.joint else exact.each
    result = xr.Dataset({names.fields[k]: (tuple(coords), values[:, k]) for k in known}, coords)
    single = [name for name in coords if ds[name].ndim == 0]
    return result.transpose("t", *names.axes[::-1]).squeeze(single)
