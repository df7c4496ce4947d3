"""Running one job under a time limit, on one core."""

import contextlib
import math
import os
import signal
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import references
from benchmarks.settings import Job
from benchmarks.workloads import Workload
from fkpde import SolveError


class OutOfTime(BaseException):
    """Not an `Exception`, so that no solver takes it for a fault in the reaction."""


@dataclass(frozen=True)
class Trial:
    error: float
    seconds: float

    @property
    def finished(self) -> bool:
        return self.seconds < math.inf


@contextlib.contextmanager
def limited(seconds: float) -> Iterator[None]:
    """Raise `OutOfTime` after this much CPU time. Compiled code is stopped when it returns.

    The alarm is on the wall clock, since one on CPU time would coarsen `process_time` to ticks.
    """
    end = time.process_time() + seconds

    def check(*_: object) -> None:
        if (left := end - time.process_time()) <= 0:
            raise OutOfTime
        signal.setitimer(signal.ITIMER_REAL, left + 0.005)

    previous = signal.signal(signal.SIGALRM, check)
    signal.setitimer(signal.ITIMER_REAL, seconds + 0.005)
    try:
        yield
    except SystemError as wrapped:  # Numba wraps what is raised beneath it
        raise wrapped.__cause__ if isinstance(wrapped.__cause__, OutOfTime) else wrapped from None
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """Pin the process where the system allows it, since XLA ignores the limits on threads."""
    with contextlib.ExitStack() as undo:
        if hasattr(os, "sched_setaffinity"):
            cores = os.sched_getaffinity(0)
            os.sched_setaffinity(0, {max(cores)})
            undo.callback(os.sched_setaffinity, 0, cores)
        undo.enter_context(threadpool_limits(1))
        yield


def attempt(
    workload: Workload, job: Job, limit: float, clock: Callable[[], float] = time.perf_counter
) -> Trial:
    """A run that fails has an infinite error. One that is stopped has an infinite time too."""
    start = clock()
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"), limited(limit):
            start = clock()
            result = job.run()
            seconds = clock() - start
    except OutOfTime:
        return Trial(math.inf, math.inf)
    except SolveError:
        return Trial(math.inf, clock() - start)
    with np.errstate(all="ignore"):
        return Trial(references.error(workload, *job.read(result)), seconds)


def best_time(
    job: Job, first: float, spend: float, clock: Callable[[], float] = time.perf_counter
) -> float:
    """The least of `first` and of as many repeats as fit in `spend` seconds, up to 50."""
    best = first
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        for _ in range(min(50, int(spend / max(first, 1e-4)))):
            start = clock()
            job.run()
            best = min(best, clock() - start)
    return best
