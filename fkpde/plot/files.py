"""Writing a fitting picture of any result to a file, for the command line."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import xarray as xr

from fkpde import plot
from fkpde.errors import ProblemError
from fkpde.model.checks import shown, suggestion
from fkpde.model.problem import as_bsde
from fkpde.plot import choosing, studies
from fkpde.plot.canvas import Sheet
from fkpde.results.netcdf import replacing

KINDS = ("profiles", "spacetime", "comoving", "snapshot", "convergence", "animate")
#: The formats that Matplotlib writes with no outside program.
STILLS = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")
#: Dots per inch: sharp on a screen, and enough for print.
DPI = 200


def default_suffix(kind: str | None) -> str:
    return ".gif" if kind == "animate" else ".png"


def write_picture(
    ds: xr.Dataset,
    path: str | os.PathLike[str],
    kind: str | None = None,
    field: str | None = None,
    exact: Any = None,
) -> None:
    """Draw a solution, a convergence study or a sweep, with no display and no pyplot.

    `exact` is the problem, whose known solution is drawn if it has one for what is shown.
    """
    suffix = Path(path).suffix.lower()
    if kind is not None and kind not in KINDS:
        raise ProblemError(f"kind is {shown(kind)}. {suggestion(kind, KINDS)}")
    kind = "animate" if kind is None and suffix == ".gif" else kind
    fitting = (".gif",) if kind == "animate" else STILLS
    if suffix not in fitting:
        raise ProblemError(
            f"{Path(path).name} does not suit {kind or 'a picture'}: its name must end in "
            f"{', '.join(fitting)}."
        )
    if kind == "animate":
        plot.animate(ds, path, field=field, exact=_if_known(exact, field))
        return
    sheet = Sheet()
    _draw(ds, sheet, kind, field, exact)
    with replacing(path) as temporary:
        sheet.savefig(temporary, dpi=DPI, bbox_inches="tight")


def _draw(ds: xr.Dataset, sheet: Sheet, kind: str | None, field: str | None, exact: Any) -> None:
    if kind == "convergence" or (kind is None and studies.is_convergence(ds)):
        plot.convergence(ds, sheet, field=field)
    elif studies.swept(ds):
        if kind is not None:
            raise ProblemError(f"{kind} draws one solution, and this is a sweep. Give no kind.")
        studies.sweep(ds, sheet, field)
    else:
        kind = kind or ("snapshot" if len(choosing.solution(ds).axes) > 1 else "profiles")
        draw: Callable[..., Any] = getattr(plot, kind)
        draw(ds, sheet, field=field, exact=_if_known(exact, field))


def _if_known(problem: Any, field: str | None) -> Any:
    """The problem, if its `exact` gives this variable; or any variable, if none is named."""
    if problem is None or (exact := as_bsde(problem)._exact) is None:
        return None
    names = as_bsde(problem)._equation.names
    known = [name for k, name in enumerate(names.fields) if exact.joint or k in exact.each]
    known += [f"{name}_{axis}" for name in known for axis in names.axes]
    return problem if field is None or field in known else None
