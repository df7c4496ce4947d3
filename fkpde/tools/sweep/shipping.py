"""Sending a job to a process that may not be able to import the user's modules."""

from __future__ import annotations

import contextlib
import site
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import cloudpickle

from fkpde.errors import ProblemError
from fkpde.tools.sweep.member import Job


def pack(job: Job) -> bytes:
    """A pickle that holds the user's own code itself, and installed packages by name."""
    with contextlib.suppress(Exception), _by_value(_users_modules()):
        return bytes(cloudpickle.dumps(job))
    try:  # some module holds a thing such as a lock, so the other side will have to import it
        return bytes(cloudpickle.dumps(job))
    except Exception as error:
        raise ProblemError(
            f"The problem or `reduce` cannot be sent to other processes ({error}). Let its "
            "functions refer only to numbers, arrays and other functions."
        ) from error


def _users_modules() -> list[ModuleType]:
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    installed = {*map(Path, folders), Path(__file__).parents[2]}
    found = []
    for name, module in list(sys.modules.items()):
        facts = vars(module) if type(module) is ModuleType else {}
        path = Path(facts.get("__file__") or "")
        if path.suffix == ".py" and facts.get("__name__") == name:
            packaged = {"site-packages", "dist-packages"} & set(path.parts)
            if not packaged and installed.isdisjoint(path.parents):
                found.append(module)
    return found


@contextlib.contextmanager
def _by_value(modules: list[ModuleType]) -> Iterator[None]:
    already = cloudpickle.list_registry_pickle_by_value()
    with contextlib.ExitStack() as undo:
        for module in modules:
            if module.__name__ not in already:
                cloudpickle.register_pickle_by_value(module)
                undo.callback(cloudpickle.unregister_pickle_by_value, module)
        yield
