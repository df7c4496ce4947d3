"""Errors and warnings as plain sentences, each error with its exit status."""

from __future__ import annotations

import contextlib
import io
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import click

from fkpde.errors import ProblemError, SolveError


class BadInput(click.ClickException):
    exit_code = 2


class RunFailed(click.ClickException):
    exit_code = 1


def note(text: str) -> None:
    """Say something that is not part of the result."""
    click.echo(text, err=True)


@contextlib.contextmanager
def plain_speech() -> Iterator[None]:
    if isinstance(sys.stdout, io.TextIOWrapper):  # not every terminal's code page has ∂ and ∇
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            yield
    except BrokenPipeError:  # as in `fkpde schemes | head`, which click ends quietly
        raise
    except ProblemError as error:
        raise BadInput(_told(error)) from None
    except (SolveError, OSError, MemoryError, KeyboardInterrupt) as error:
        raise RunFailed(_told(error)) from None


def _told(error: BaseException) -> str:
    """The error's message, then the notes that commands have added on the way up."""
    if isinstance(error, KeyboardInterrupt):
        text = "Interrupted."
    elif isinstance(error, MemoryError):
        text = "Memory ran out. Use a larger --tol, or fewer --points."
    elif isinstance(error, OSError) and error.strerror:
        text = error.strerror + (f": {error.filename}" if error.filename else ".")
    else:
        text = str(error)
    return "\n".join([text, *getattr(error, "__notes__", ())])


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    note(f"Warning: {message}")
