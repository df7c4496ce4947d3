"""Semilinear parabolic PDEs, solved to a tolerance as backward SDEs."""

from fkpde._version import __version__
from fkpde.errors import AccuracyWarning, BlowUpError, LimitError, ProblemError, SolveError

__all__ = ["AccuracyWarning", "BlowUpError", "LimitError", "ProblemError", "SolveError", "__version__"]
