"""Everything that fkpde raises or warns."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr


class ProblemError(ValueError):
    """The problem or an option is wrong."""


class SolveError(RuntimeError):
    """A run cannot finish. `time` says where it stopped, and `partial` is the dataset so far."""

    def __init__(
        self, message: str, time: float | None = None, partial: xr.Dataset | None = None
    ) -> None:
        super().__init__(message)
        self.time = time
        self.partial = partial


class BlowUpError(SolveError):
    """The solution itself goes to infinity. `time` estimates when."""


class LimitError(SolveError):
    """A limit on memory or steps would be passed."""


class AccuracyWarning(UserWarning):
    """A result is returned, but `tol` was not reached."""
