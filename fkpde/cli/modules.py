"""Running a problem module, however it was saved."""

from __future__ import annotations

import codecs
import contextlib
import importlib.util
import linecache
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from fkpde.cli import faults
from fkpde.errors import ProblemError
from fkpde.model.bsde import BSDE
from fkpde.model.checks import shown
from fkpde.model.exact import try_exact
from fkpde.model.problem import Problem
from fkpde.tools.forwarding import check_options

#: The module's `__name__`: not "__main__", so the part that is meant for a script does not run.
NAME = "__problem__"
#: Byte-order marks that Python itself does not read. UTF-32's begins with UTF-16's.
WIDE_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
NETCDF_MARKS = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")


@dataclass(frozen=True)
class Module:
    path: Path
    problem: Problem | BSDE
    options: dict[str, Any]
    names: dict[str, Any]  # all that it defines


def load_module(path: Path) -> Module:
    names = _execute(path, _decode(path))
    problem, options = names.get("problem"), names.get("options", {})
    if not isinstance(problem, Problem | BSDE):
        raise ProblemError(_no_problem(path, names))
    try_exact(problem)
    with faults.in_options(path):
        if not isinstance(options, Mapping):
            raise ProblemError(
                f'options must be a dict such as {{"tol": 1e-8}}, not {shown(options)}.'
            )
        check_options("options", options, {})
    return Module(path, problem, dict(options), names)


def _no_problem(path: Path, names: Mapping[str, Any]) -> str:
    if "problem" in names:
        value = shown(names["problem"])
        return f"`problem` in {path} must be a fkpde.Problem or a fkpde.BSDE, not {value}."
    others = [name for name, value in names.items() if isinstance(value, Problem | BSDE)]
    fix = f"Add `problem = {others[0]}`." if others else "Add `problem = fkpde.Problem(...)`"
    return f"{path} does not define `problem`. {fix}" + " at its top level." * (not others)


def _decode(path: Path) -> str:
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        raise ProblemError(f"There is no file {path}. `fkpde new` writes a starter.") from None
    except OSError as error:
        raise ProblemError(f"Cannot read {path}: {error.strerror}.") from None
    if data.startswith(NETCDF_MARKS):
        raise ProblemError(f"{path} is a netCDF file. This command takes a problem module (.py).")
    wide = next((name for marks, name in WIDE_MARKS.items() if data.startswith(marks)), None)
    if not wide and b"\0" in data:
        raise ProblemError(
            f"{path} is not text, or its encoding is UTF-16 with no byte-order mark. "
            "Save it as UTF-8."
        )
    try:
        text = data.decode(wide) if wide else importlib.util.decode_source(data)
    except (SyntaxError, UnicodeError, LookupError) as error:
        raise ProblemError(_bad_encoding(path, data, error)) from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _bad_encoding(path: Path, data: bytes, error: Exception) -> str:
    try:
        data.decode("utf-8")
    except UnicodeDecodeError as wrong:
        line = data.count(b"\n", 0, wrong.start) + 1
        return (
            f"{path}, line {line}: the byte {data[wrong.start]:#x} is not UTF-8. Save the file "
            "as UTF-8, or name its encoding in its first line, as in `# coding: cp1252`."
        )
    return f"{path} declares an encoding that does not fit ({error}). Remove that comment."


def _execute(path: Path, text: str) -> dict[str, Any]:
    filename = str(path.absolute())
    # Printed equations and resuming read the source. It must be this text, even if the file is
    # edited during the run; an entry with no time stamp is never refreshed.
    lines = [line + "\n" for line in text.split("\n")]
    linecache.cache[filename] = (len(text), None, lines, filename)
    module = ModuleType(NAME)
    module.__file__ = filename
    try:
        with _importable(module, path.resolve().parent):
            exec(compile(text, filename, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise ProblemError(faults.explain(error, path)) from None
    return vars(module)


@contextlib.contextmanager
def _importable(module: ModuleType, folder: Path) -> Iterator[None]:
    """While the module runs, its neighbours come first, as for a script.

    Afterwards they come last, so that a stray `random.py` cannot break a library that is imported
    later. The module leaves `sys.modules`, so that its functions are pickled whole.
    """
    sys.modules[NAME] = module
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.modules.pop(NAME, None)
        with contextlib.suppress(ValueError):
            sys.path.remove(str(folder))
        sys.path.append(str(folder))
