"""One search for every solver: the fastest setting that reaches an error.

1. Refine the steps and the grid in turn until the error is reached.
2. Shrink the margin, then the grid, then the steps (or loosen the tolerance) while it still is.
3. Let each other method, and each neighbouring grid and margin, try to beat that in less time.

Times are CPU times, and the least of several where runs are short.
"""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from types import ModuleType

from scipy.fft import next_fast_len

from benchmarks.settings import BUDGET, Method, Setting
from benchmarks.timing import Trial, attempt, best_time
from benchmarks.workloads import Workload

MARGINS = (0, 0.1, 0.25, 0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 14)
#: Rings take sizes that suit the FFT. On an open axis the margin is rounded up to one instead.
RING_CELLS = sorted({next_fast_len(n, real=True) for n in range(8, 2049)})
OPEN_CELLS = sorted({round(8 * 1.06**k) for k in range(170)})
#: A grid with more nodes than this is not tried.
MOST_NODES = 5e6
TIGHTEST, LOOSEST = 1e-15, 0.1
#: Seconds spent on repeats of a candidate.
REPEATS = 0.03


class Expired(Exception):
    """The time for the search is over."""


class Search:
    def __init__(self, solver: ModuleType, workload: Workload, level: float) -> None:
        self.solver, self.workload, self.level = solver, workload, level
        self.deadline = math.inf
        self.families = solver.families(workload)
        self.methods = {method.name: method for family in self.families for method in family}
        self.cells = RING_CELLS if workload.periodic else OPEN_CELLS
        if hasattr(solver, "FIXED_CELLS"):
            self.cells = [solver.FIXED_CELLS]
        self.trials: dict[Setting, Trial] = {}
        self.complete = False

    def run(
        self, hints: list[Setting], seconds: float, known: Setting | None = None
    ) -> Setting | None:
        """Each family starts from a hint that names one of its methods, if there is one.

        `known` is tried first, so that a search that is cut short cannot lose an earlier result.
        Trials are remembered, so a second call carries on where the first ran out of time.
        """
        self.deadline = time.monotonic() + seconds
        with contextlib.suppress(Expired):
            if known:
                self.trial(known)
            leaders = [
                (self.shrink(found), family)
                for family in self.families
                if (found := self.reach(self.start(family, hints)))
            ]
            for leader, family in sorted(leaders, key=lambda pair: self.trials[pair[0]].seconds):
                self.contest(leader, family)
            self.complete = True
        return self.best()

    def best(self) -> Setting | None:
        good = [s for s, trial in self.trials.items() if trial.error <= self.level]
        return min(good, key=lambda s: self.trials[s].seconds, default=None)

    def start(self, family: list[Method], hints: list[Setting]) -> Setting:
        names, method = [method.name for method in family], family[0]
        margin = 0 if self.workload.periodic else round(1 - math.log10(self.level))
        cells = min(self.cells, key=lambda n: abs(n - (hints[-1].cells if hints else 24)))
        for hint in hints:
            if hint.method in names:
                return replace(hint, cells=min(self.cells, key=lambda n: abs(n - hint.cells)))
        if method.adaptive:
            return Setting(method.name, cells, margin, tol=self.level / 10)
        steps = math.ceil(4 * (1e-3 / self.level) ** (1 / method.order))
        return Setting(method.name, cells, margin, steps=steps)

    def trial(self, setting: Setting, limit: float = BUDGET) -> Trial:
        if setting in self.trials:
            return self.trials[setting]
        if (left := self.deadline - time.monotonic()) <= 0:
            raise Expired
        expected = self.forecast(setting)
        if setting.cells**self.workload.dimension > MOST_NODES or expected > 1.2 * limit:
            return Trial(math.inf, math.inf)
        if expected > left:
            raise Expired
        job = self.solver.prepare(self.workload, setting)
        trial = attempt(self.workload, job, min(limit, left), time.process_time)
        if not trial.finished and left < limit:
            raise Expired
        if trial.error <= self.level:
            trial = Trial(trial.error, best_time(job, trial.seconds, REPEATS, time.process_time))
        self.trials[setting] = trial
        return trial

    def forecast(self, setting: Setting) -> float:
        """A low estimate of the time, from the longest run of the same method so far."""
        runs = [
            (trial.seconds, other)
            for other, trial in self.trials.items()
            if other.method == setting.method and 0.2 < trial.seconds < math.inf
        ]
        if not runs:
            return 0.0
        seconds, other = max(runs, key=lambda run: run[0])
        if other.margin > setting.margin or (other.tol or 0) < (setting.tol or 0):
            return 0.0
        return 0.8 * seconds * self.work(setting) / self.work(other)

    def work(self, setting: Setting) -> float:
        side = setting.cells * (1 + 2 * setting.width(self.workload) / self.workload.length)
        stages = self.methods[setting.method].stages
        return side**self.workload.dimension * stages * (setting.steps or 1)

    def patience(self, good: Setting) -> float:
        """How long to wait for a run that is meant to be faster than this one."""
        return min(BUDGET, 1.5 * self.trials[good].seconds + 0.02)

    def passes(self, setting: Setting, limit: float) -> bool:
        return self.trial(setting, limit).error <= self.level

    def reach(self, setting: Setting) -> Setting | None:
        """Turn one knob for as long as it helps, then the next. Give up when none does."""
        best, knobs, idle = self.best(), [self.more_steps, self.finer, self.wider], 0
        limit = min(BUDGET, 3 * self.trials[best].seconds + 0.05) if best else BUDGET
        if not setting.steps:
            knobs[:2] = knobs[1::-1]
        error = self.trial(setting, limit).error
        while error > self.level and idle < 12 - 6 * (error < 0.1):
            tried = knobs[0](setting, error)
            trial = self.trial(tried, limit)
            helped = trial.error < 0.6 * error
            if trial.finished and (trial.error < 0.95 * error or not error < 0.1):
                setting, error = tried, trial.error
            idle = 0 if helped else idle + 1 + (not trial.finished)
            knobs = knobs if helped else [*knobs[1:], knobs[0]]
        return setting if error <= self.level else None

    def more_steps(self, setting: Setting, error: float) -> Setting:
        gain = min(2 * error / self.level, 1000)
        if setting.steps:
            return scaled(setting, min(gain ** (1 / self.methods[setting.method].order), 3))
        return scaled(setting, max(gain, 10) ** (1 / 8))

    def finer(self, setting: Setting, error: float) -> Setting:
        order = self.methods[setting.method].space_order
        factor = min((1.2 * error / self.level) ** (1 / order), 1.5 if order > 2 else 4)
        cells = next((n for n in self.cells if n > setting.cells * factor), self.cells[-1])
        return replace(setting, cells=cells)

    def wider(self, setting: Setting, error: float) -> Setting:
        return setting if self.workload.periodic else moved(setting, "margin", MARGINS, 2)

    def shrink(self, setting: Setting) -> Setting:
        for knob, ladder in self.ladders():
            stride = 4 if knob == "margin" else 1 if self.trials[setting].seconds > 1 else 2
            while stride:
                tried = moved(setting, knob, ladder, -stride)
                if tried != setting and self.passes(tried, self.patience(setting)):
                    setting = tried
                else:
                    stride //= 2
        return self.fewest(setting)

    def ladders(self) -> list[tuple[str, list[float]]]:
        margins = [] if self.workload.periodic else [("margin", list(MARGINS))]
        return [*margins, ("cells", self.cells)]

    def fewest(self, good: Setting) -> Setting:
        """The least effort that passes: extrapolate by the order, then bisect."""
        bad, order = None, self.methods[good.method].order if good.steps else 8
        for _ in range(12):
            close = 1.03 if good.steps and self.trials[good].seconds < 2 else 1.06
            if bad and effort(good) / effort(bad) <= close**2:
                break
            guess = min(max(self.trials[good].error / self.level, 1e-3) ** (1 / order), 1 / close)
            tried = scaled(good, math.sqrt(effort(bad) / effort(good)) if bad else guess)
            if tried in (good, bad):
                break
            good, bad = (tried, bad) if self.passes(tried, self.patience(good)) else (good, tried)
        return good

    def contest(self, champion: Setting, family: list[Method]) -> None:
        """Methods first, then grids and margins for as long as they win."""
        for method in family:
            if method.name != champion.method:
                champion = self.duel(champion, self.switched(champion, method))
        previous = None
        while champion != previous:
            previous = champion
            for move in self.moves():
                champion = self.duel(champion, self.matched(move(champion), champion))

    def moves(self) -> Iterator[Callable[[Setting], Setting]]:
        for knob, ladder in self.ladders():
            for by in (1, -1):
                yield lambda setting, k=knob, rungs=ladder, by=by: moved(setting, k, rungs, by)

    def switched(self, champion: Setting, method: Method) -> Setting:
        if method.adaptive:
            return replace(champion, method=method.name, steps=None, tol=champion.tol or self.level)
        if champion.steps:
            return self.matched(replace(champion, method=method.name), champion)
        probe = replace(champion, method=method.name, steps=20, tol=None)
        return scaled(probe, max(self.trials[champion].seconds / self.trial(probe).seconds, 0.05))

    def matched(self, rival: Setting, champion: Setting) -> Setting:
        """With the steps that make it as much work as the champion."""
        return scaled(rival, self.work(champion) / self.work(rival)) if rival.steps else rival

    def duel(self, champion: Setting, rival: Setting) -> Setting:
        seconds = self.trials[champion].seconds
        limit = self.patience(champion)
        for _ in range(3 if rival.tol else 0):  # tolerances mean different things to each method
            trial = self.trial(rival, limit)
            if trial.error <= self.level or trial.seconds > seconds:
                break
            rival = self.more_steps(rival, trial.error)
        if not self.passes(rival, limit):
            return champion
        rival = self.fewest(rival)
        return rival if self.trials[rival].seconds < seconds else champion


def effort(setting: Setting) -> float:
    """The steps, or what a tolerance is worth in steps to a method of order 8."""
    return setting.steps or setting.tol ** (-1 / 8)


def scaled(setting: Setting, factor: float) -> Setting:
    """With `factor` times the effort."""
    if setting.steps:
        steps = max(1, round(setting.steps * factor))
        if steps == setting.steps and abs(factor - 1) > 0.02:
            steps = max(1, steps + (1 if factor > 1 else -1))
        return replace(setting, steps=steps)
    return replace(
        setting, tol=float(f"{min(max(setting.tol / factor**8, TIGHTEST), LOOSEST):.2g}")
    )


def moved(setting: Setting, knob: str, ladder: list[float], by: int) -> Setting:
    here = min(range(len(ladder)), key=lambda i: abs(ladder[i] - getattr(setting, knob)))
    return replace(setting, **{knob: ladder[min(max(here + by, 0), len(ladder) - 1)]})
