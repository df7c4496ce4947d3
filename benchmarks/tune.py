"""`--search`: share out the time, run the searches and store what they find."""

import math
import time
from dataclasses import replace

from benchmarks import references, settings
from benchmarks.search import Search, scaled
from benchmarks.settings import BUDGET, LEVELS, Entry, Setting
from benchmarks.solvers import solver
from benchmarks.workloads import Workload

#: Shares of a solver's time. What one search leaves over goes to those after it.
LEVEL_SHARES = {1e-3: 2, 1e-6: 4, 1e-10: 8}
CUT_SHORT = "search cut short"


def tune(name: str, workloads: list[Workload], levels: list[float], seconds: float) -> None:
    for workload in workloads:
        if workload.periodic:
            references.reference(workload.name)
    module, deadline = solver(name), time.monotonic() + seconds
    tasks = [(w, level) for level in levels for w in workloads if module.families(w)]
    shares = [LEVEL_SHARES[level] * (1 if w.dimension == 1 else 2) for w, level in tasks]
    for i, (workload, level) in enumerate(tasks):
        start = time.monotonic()
        entry = _entry(name, workload, level, (deadline - start) * shares[i] / sum(shares[i:]))
        settings.store(entry)
        took = time.monotonic() - start
        print(f"{name} {workload.name} {level:g} ({took:.0f} s): {entry.setting} {entry.note}")


def _entry(name: str, workload: Workload, level: float, seconds: float) -> Entry:
    stored = settings.load()
    old = stored.get((name, workload.name, level))
    looser = [stored.get((name, workload.name, other)) for other in LEVELS if other > level]
    if any(e and not e.setting and CUT_SHORT not in e.note for e in looser):
        return Entry(name, workload.name, level, None, "a larger error was not reached")
    search = Search(solver(name), workload, level, seconds)
    setting = search.run(_hints(search, old, looser[-1] if looser else None, stored))
    if setting:
        return Entry(name, workload.name, level, setting, "" if search.complete else CUT_SHORT)
    if old and old.setting and not search.complete:
        return replace(old, note=CUT_SHORT)
    return Entry(name, workload.name, level, None, _reason(search))


def _reason(search: Search) -> str:
    least = min((trial.error for trial in search.trials.values()), default=math.inf)
    reason = f"least error {least:.0e}" if least < math.inf else "no finite result"
    return reason + (f" within {BUDGET:g} s a solve" if search.complete else f", {CUT_SHORT}")


def _hints(
    search: Search,
    old: Entry | None,
    looser: Entry | None,
    stored: dict[tuple[str, str, float], Entry],
) -> list[Setting]:
    """Where to start: the last result, or a looser one scaled by its orders."""
    ours = stored.get(("fkpde", search.workload.name, search.level))
    spectral = ours.setting if ours else None  # every spectral method needs about the same grid
    if old and old.setting and old.setting.method in search.methods:
        return [old.setting]
    if not (looser and looser.setting and looser.setting.method in search.methods):
        return [spectral] if spectral else []
    hint, gain = looser.setting, looser.level / search.level
    method = search.methods[hint.method]
    hint = scaled(hint, (2 * gain) ** (1 / (method.order if hint.steps else 8)))
    cells = round(hint.cells * gain ** (1 / method.space_order))
    if spectral and method.space_order > 8:
        cells = spectral.cells
    margin = 0 if search.workload.periodic else hint.margin + round(math.log10(gain)) + 1
    return [replace(hint, cells=cells, margin=margin)]
