"""Measure the error and time of every stored setting again, in one run."""

import math
from dataclasses import dataclass, replace

from benchmarks.search import scaled
from benchmarks.settings import BUDGET, Entry, Setting
from benchmarks.solvers import solver
from benchmarks.solvers.ours import AUTOMATIC
from benchmarks.timing import attempt, best_time
from benchmarks.workloads import WORKLOADS

#: The name under which fkpde from `tol` alone is reported.
FROM_TOL = "fkpde from tol"
#: Seconds spent on repeats of a setting. A run that takes longer is timed once.
REPEATS = 1.0
#: Seconds after which a run is stopped. It leaves room for a run from `tol`, which is not searched.
LIMIT = 5 * BUDGET
#: The factors by which the effort is raised, in turn, if a setting no longer reaches its error.
NUDGES = (1.05, 1.1, 1.25)


@dataclass(frozen=True)
class Result:
    entry: Entry
    error: float = math.inf
    seconds: float = math.inf
    compile_seconds: float = 0.0

    @property
    def reached(self) -> bool:
        return self.error <= self.entry.level


def measure(entries: list[Entry]) -> list[Result]:
    """Rivals are timed one after another, so that they meet the same load."""
    entries = entries + [_from_tol(e) for e in entries if e.solver == "fkpde" and e.setting]
    results = []
    for entry in sorted(entries, key=lambda e: (list(WORKLOADS).index(e.workload), -e.level)):
        results.append(result := _measure(entry) if entry.setting else Result(entry))
        if entry.setting:
            print(*entry.key, f"error {result.error:.1e} in {result.seconds:.3g} s")
    return results


def _from_tol(tuned: Entry) -> Entry:
    setting = Setting(AUTOMATIC, tuned.setting.cells, tol=tuned.level)
    return Entry(FROM_TOL, tuned.workload, tuned.level, setting)


def _measure(entry: Entry) -> Result:
    automatic, workload = entry.solver == FROM_TOL, WORKLOADS[entry.workload]
    module = solver("fkpde" if automatic else entry.solver)
    for nudge in (1.0,) if automatic else (1.0, *NUDGES):
        if nudge > 1:
            entry = replace(entry, setting=scaled(entry.setting, nudge), note="nudged")
        job = module.prepare(workload, entry.setting)
        trial = attempt(workload, job, LIMIT)
        if trial.error <= entry.level or not trial.finished:
            break
    if not trial.finished:
        return Result(replace(entry, note=f"stopped after {LIMIT:g} s"))
    if trial.error > entry.level:
        entry = replace(entry, note=f"error {trial.error:.1e}")
    return Result(entry, trial.error, best_time(job, trial.seconds, REPEATS), job.compile_seconds)
