"""Getting the most from the machine: its cores, and its allocator."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from contextvars import copy_context
from functools import cache
from typing import Any

import numpy as np

#: Below this many values, waking a second thread costs more than it saves.
THREADED = 400_000

# The GNU allocator hands freed memory back to the system, and touching it again can cost ten times
# the arithmetic done in it. But it keeps blocks as large as any that it has freed, up to 32 MB.
np.empty(31 * 2**20, np.uint8)


def threads(values: int) -> int:
    """All the cores that this process may use, unless OMP_NUM_THREADS asks for fewer."""
    if values < THREADED:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, int(asked)) if asked.isdigit() else cores or 1


def sharing_cores(values: int) -> AbstractContextManager[Any]:
    """While our work is shared out, BLAS keeps to one, since its idle threads spin."""
    return _libraries().limit(limits=1, user_api="blas") if threads(values) > 1 else nullcontext()


def share_out(work: Callable[[int, int], None], count: int, values: int, least: int = 1) -> None:
    """Call `work(start, stop)` on parts of `range(count)`, none shorter than `least`, at once."""
    if values < THREADED or (parts := min(threads(values), count // least)) <= 1:
        work(0, count)
        return
    edges = [count // least * n // parts * least for n in range(parts)] + [count]
    submit = _helpers(os.getpid()).submit  # the context holds NumPy's rules for warnings
    others = [submit(copy_context().run, work, *edges[n : n + 2]) for n in range(1, parts)]
    work(*edges[:2])
    for other in others:
        other.result()


@cache
def _helpers(process: int) -> Any:
    """By process, since threads do not survive a fork."""
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(os.cpu_count(), "fkpde")


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
