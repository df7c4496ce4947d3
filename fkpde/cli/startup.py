"""Keeping a short run short."""

from __future__ import annotations

import contextlib
import gc
import sys

import xarray as xr


def spare_the_collector() -> None:
    """Searching the imported modules for garbage, above all at exit, takes a tenth of a second."""
    gc.freeze()


def do_without_dask() -> None:
    """Make this process behave as if Dask were not installed, unless it is already in use.

    Where it is installed, xarray imports it to look at any array, which takes longer than a 1-D
    solve. If some version of xarray cannot be persuaded, the run is only slower.
    """
    if "dask" in sys.modules:
        return
    sys.modules["dask"] = None  # type: ignore[assignment]  # Python's mark for a missing module
    with contextlib.suppress(ImportError, AttributeError):
        from xarray.namedarray.utils import module_available

        module_available.cache_clear()
    try:
        xr.Dataset(coords={"t": [0.0]})
    except ImportError:
        del sys.modules["dask"]
