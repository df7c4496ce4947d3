"""A module per solver. Each has two functions:

    families(workload) -> lists of `Method`s that share a kind of grid, likeliest first
    prepare(workload, setting) -> Job

A module is imported only when it is used, so the peers are optional.
"""

import importlib
import importlib.util
from types import ModuleType

#: Solver → its module here, and the package that it needs.
SOLVERS = {
    "fkpde": ("ours", "fkpde"),
    "scipy": ("method_of_lines", "scipy"),
    "rkstiff": ("with_rkstiff", "rkstiff"),
    "exponax": ("with_exponax", "exponax"),
    "py-pde": ("with_py_pde", "pde"),
    "paper": ("paper", "numpy"),
}
PEERS = ("scipy", "rkstiff", "exponax", "py-pde")


def installed(name: str) -> bool:
    return importlib.util.find_spec(SOLVERS[name][1]) is not None


def solver(name: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{SOLVERS[name][0]}")
