"""Finding the line of the user's module that a fault is in."""

from __future__ import annotations

import ast
import contextlib
import linecache
import re
import sysconfig
import traceback
from collections.abc import Container, Iterator
from pathlib import Path

from fkpde.errors import ProblemError

_LIBRARIES = {Path(sysconfig.get_path("stdlib")), Path(__file__).parents[1]}


def explain(error: BaseException, path: Path) -> str:
    """What went wrong while the module ran, and where."""
    if isinstance(error, SyntaxError) and error.filename:
        text = f"{type(error).__name__}: {error.msg}"
        if re.search("unicode error.*utf-8|encoding|null bytes", error.msg):
            text += ". Save the file as UTF-8."
        return _at(error.filename, error.lineno or 1, text)
    if isinstance(error, ProblemError) and re.search(r" \(.+, line \d+\) ", str(error)):
        return str(error)  # a function's fault already has its line
    frames = traceback.extract_tb(error.__traceback__)
    own = [f for f in frames if f.filename == str(path.absolute()) or _is_users(f.filename)]
    text = str(error) if isinstance(error, ProblemError) else f"{type(error).__name__}: {error}"
    if isinstance(error, SystemExit):
        text = 'The module exits. Put the part that is a script under `if __name__ == "__main__":`.'
    if not own:
        return f"{path}: {text}"
    filename, line = own[-1].filename, own[-1].lineno or 1
    return _at(filename, _keyword_line(filename, line, text), text)


@contextlib.contextmanager
def in_options(path: Path, overridden: Container[str] = ()) -> Iterator[None]:
    """Point at the module's `options`, if an error begins with one that came from there."""
    try:
        yield
    except ProblemError as error:
        filename, subject = str(path.absolute()), re.split(r"\W", str(error))[0]
        for node in _nodes(filename):
            if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "options":
                lines = {"options": node.lineno} | _entries(node.value)
                if subject in lines and subject not in overridden:
                    error.args = (_at(filename, lines[subject], str(error)),)
        raise


def _keyword_line(filename: str, line: int, message: str) -> int:
    """Python blames the first line of a call. The keyword that the message names is nearer."""
    for node in _nodes(filename):
        if isinstance(node, ast.Call) and node.lineno == line:
            lines = _entries(node)
            return next((lines[w] for w in re.findall(r"\w+", message) if w in lines), line)
    return line


def _entries(node: ast.expr) -> dict[str, int]:
    """The line of each keyword of a call, or of each key of a dict."""
    if isinstance(node, ast.Dict):
        return {str(key.value): key.lineno for key in node.keys if isinstance(key, ast.Constant)}
    keywords = node.keywords if isinstance(node, ast.Call) else []
    return {keyword.arg: keyword.lineno for keyword in keywords if keyword.arg}


def _nodes(filename: str) -> Iterator[ast.AST]:
    with contextlib.suppress(SyntaxError, ValueError):
        yield from ast.walk(ast.parse("".join(linecache.getlines(filename))))


def _is_users(filename: str) -> bool:
    path = Path(filename)
    installed = {"site-packages", "dist-packages"} & set(path.parts)
    return path.is_file() and not installed and _LIBRARIES.isdisjoint(path.parents)


def _at(filename: str, line: int, text: str) -> str:
    code = linecache.getline(filename, line).strip()
    return f"{Path(filename).name}, line {line}: {text}" + f"\n    {code}" * bool(code)
