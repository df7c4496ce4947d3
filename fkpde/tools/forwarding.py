"""Checks for the tools that pass their keywords on to `solve`."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any

from fkpde.errors import ProblemError
from fkpde.model.checks import suggestion
from fkpde.run import solve

OPTIONS = tuple(inspect.signature(solve).parameters)[1:]


def check_options(label: str, options: Mapping[Any, Any], refused: Mapping[str, str]) -> None:
    """`refused` gives the reason for each option of `solve` that makes no sense here."""
    for name in options:
        if name in refused:
            raise ProblemError(f"{label} cannot take `{name}`: {refused[name]}")
        if name not in OPTIONS:
            known = (option for option in OPTIONS if option not in refused)
            raise ProblemError(
                f"{label} has `{name}`, which is not an option of solve. {suggestion(name, known)}"
            )


def as_list(given: Any) -> list[Any] | None:
    """The entries of a list, tuple, range or array, or None for a single thing."""
    if hasattr(given, "__array__"):
        given = given.__array__().tolist()
    if isinstance(given, str | Mapping) or not hasattr(given, "__iter__"):
        return None
    return list(given)
