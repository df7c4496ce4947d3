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
#: Searches that ran out of time share what is left in the next round.
ROUNDS = 2
CUT_SHORT = "search cut short"


def tune(name: str, workloads: list[Workload], levels: list[float], seconds: float) -> None:
    for workload in workloads:
        if workload.periodic:
            references.reference(workload.name)
    module, deadline = solver(name), time.monotonic() + seconds
    searches = [
        Search(module, w, level) for level in levels for w in workloads if module.families(w)
    ]
    hints: dict[Search, list[Setting]] = {}
    for _ in range(ROUNDS):
        shares = [LEVEL_SHARES[s.level] * min(s.workload.dimension, 2) for s in searches]
        for i, search in enumerate(searches):
            start = time.monotonic()
            hints[search] = hints.get(search) or _hints(name, search)
            share = (deadline - start) * shares[i] / sum(shares[i:])
            settings.store(entry := _entry(name, search, hints[search], share))
            print(*entry.key, f"({time.monotonic() - start:.0f} s)", entry.setting, entry.note)
        searches = [search for search in searches if not search.complete]


def _entry(name: str, search: Search, hints: list[Setting], seconds: float) -> Entry:
    stored, key = settings.load(), (name, search.workload.name, search.level)
    looser = [stored.get((*key[:2], level)) for level in LEVELS if level > search.level]
    if any(e and not e.setting and CUT_SHORT not in e.note for e in looser):
        search.complete = True
        return Entry(*key, None, "a larger error was not reached")
    known = stored[key].setting if key in stored else None
    known = known if known and known.method in search.methods else None
    if setting := search.run(hints, seconds, known):
        return Entry(*key, setting, "" if search.complete else CUT_SHORT)
    if known and not search.complete:
        return Entry(*key, known, CUT_SHORT)
    return Entry(*key, None, _reason(search))


def _reason(search: Search) -> str:
    least = min((trial.error for trial in search.trials.values()), default=math.inf)
    reason = f"least error {least:.0e}" if least < math.inf else "no finite result"
    reason = reason if any(t.finished for t in search.trials.values()) else "no run finished"
    return reason + (f" within {BUDGET:g} s a solve" if search.complete else f", {CUT_SHORT}")


def _hints(name: str, search: Search) -> list[Setting]:
    """Where to start: the last result, or a looser one scaled by its orders."""
    stored, workload = settings.load(), search.workload
    found = {key: entry.setting for key, entry in stored.items() if entry.setting}
    spectral = found.get(("fkpde", workload.name, search.level))  # such grids are all alike
    others = [spectral] if spectral else []
    level = min(
        (at for at in LEVELS if at >= search.level and (name, workload.name, at) in found),
        default=None,
    )
    hint = found.get((name, workload.name, level))
    if hint is None or hint.method not in search.methods:
        return others
    if level == search.level:
        return [hint, *others]
    method, gain = search.methods[hint.method], level / search.level
    if hint.steps:  # smaller errors favour the highest order
        method = search.families[0][0]
    hint = scaled(hint, (2 * gain) ** (1 / (method.order if hint.steps else 8)))
    cells = round(hint.cells * gain ** (1 / method.space_order))
    cells = spectral.cells if spectral and method.space_order > 8 else cells
    margin = 0 if workload.periodic else hint.margin + round(math.log10(gain)) + 1
    return [replace(hint, method=method.name, cells=cells, margin=margin), *others]
