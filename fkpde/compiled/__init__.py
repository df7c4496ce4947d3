"""Vector kernels for grids of several axes, used if the `fast` extra is installed.

Each does what a few NumPy or SciPy calls do elsewhere, and is tested against them.
"""

from __future__ import annotations

import itertools
import math
import os
from functools import cache

#: Smaller grids gain too little from a kernel to pay for calling it.
FEWEST_POINTS = 3000
#: The shortest axis that fills a vector on any machine.
SHORTEST = 8
#: Numba brings llvmlite with it, so an older one than the extra asks for may be there.
OLDEST = [0, 45]


def serves(shape: tuple[int, ...]) -> bool:
    """Are the kernels at hand, and of use on a grid of this shape?"""
    useful = len(shape) > 1 and math.prod(shape) >= FEWEST_POINTS and min(shape) >= SHORTEST
    return useful and at_hand()


def at_hand() -> bool:
    return os.environ.get("FKPDE_COMPILED") != "0" and _installed()


def smooth_size(least: int) -> int:
    return next(filter(is_smooth, itertools.count(least)))


def is_smooth(size: int) -> bool:
    """Has it no prime factor above 7, as the transforms need?"""
    return pow(210, 64, size) == 0


@cache
def _installed() -> bool:
    try:
        import llvmlite

        if [int(part) for part in llvmlite.__version__.split(".")[:2]] < OLDEST:
            return False
        import fkpde.compiled.language  # noqa: F401
    except (ImportError, OSError, RuntimeError):  # the last two: the system forbids new code
        return False
    return True
