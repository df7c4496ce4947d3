"""Tables of the measured times, and of their ratios against the targets."""

from statistics import geometric_mean

from benchmarks.measure import FROM_TOL, PLAIN, Result
from benchmarks.page import figure, table, verdict
from benchmarks.settings import Setting
from benchmarks.solvers import PEERS, SOLVERS
from benchmarks.tune import CUT_SHORT
from benchmarks.workloads import WORKLOADS

LABELS = {
    "fkpde": "fkpde, tuned",
    PLAIN: "fkpde, tuned, no extra",
    FROM_TOL: "fkpde, from tol",
    "scipy": "SciPy",
    **{name: name for name in SOLVERS if name not in ("fkpde", "scipy", "paper")},
    "paper": "The paper's set-up",
}
#: Error → how many times faster than the fastest peer fkpde aims to be, in the geometric mean.
TARGETS = {1e-6: 2, 1e-10: 4}
#: From `tol` alone, fkpde aims for at most this many times its tuned time, plus these seconds.
TOL_FACTOR, TOL_ALLOWANCE = 4, 0.010

Case = dict[str, Result]  # by solver


def cases(results: list[Result]) -> dict[tuple[str, float], Case]:
    """By workload and error, for the errors that have targets."""
    found = {(name, level): {} for level in TARGETS for name in WORKLOADS}
    for result in results:
        found.get(result.entry.key[1:], {})[result.entry.solver] = result
    return {key: case for key, case in found.items() if case}


def speedup(case: Case, ours: str = "fkpde") -> float | None:
    """The fastest peer's time over fkpde's: 0 if fkpde fails, None if there is no contest."""
    peers = [case[name].seconds for name in PEERS if name in case and case[name].reached]
    if not peers or ours not in case:
        return None
    return min(peers) / case[ours].seconds if case[ours].reached else 0.0


def tol_share(case: Case) -> float | None:
    """The time from `tol` alone, as a share of what the target allows."""
    if FROM_TOL not in case or not case["fkpde"].reached:
        return None
    return case[FROM_TOL].seconds / (TOL_FACTOR * case["fkpde"].seconds + TOL_ALLOWANCE)


def times(results: list[Result]) -> str:
    header = ["Workload", "Error", *LABELS.values(), "Fastest peer ÷ tuned", "From tol ÷ allowed"]
    rows = [
        [
            f"`{name}`",
            power(level),
            *(_cell(case.get(solver)) for solver in LABELS),
            *("" if ratio is None else figure(ratio) for ratio in (speedup(case), tol_share(case))),
        ]
        for (name, level), case in cases(results).items()
    ]
    return table(header, rows)


def targets(results: list[Result]) -> str:
    rows = []
    for level, goal in TARGETS.items():
        here = {name: case for (name, at), case in cases(results).items() if at == level}
        gains = {name: gain for name, case in here.items() if (gain := speedup(case)) is not None}
        shares = {name: s for name, case in here.items() if (s := tol_share(case)) is not None}
        if gains:
            worst = min(gains, key=gains.get)
            mean = geometric_mean(gains.values()) if gains[worst] else 0.0
            what = f"Fastest peer ÷ tuned, geometric mean of {len(gains)} workloads"
            rows.append([power(level), what, figure(mean), f"≥ {goal}", verdict(mean >= goal)])
            if all(plain := [speedup(here[name], PLAIN) for name in gains]):
                what, mean = "The same without the `fast` extra", geometric_mean(plain)
                rows.append([power(level), what, figure(mean), f"≥ {goal}", verdict(mean >= goal)])
            what, gain = f"Fastest peer ÷ tuned, worst: `{worst}`", gains[worst]
            rows.append([power(level), what, figure(gain), "≥ 1", verdict(gain >= 1)])
        if shares:
            worst = max(shares, key=shares.get)
            allowed = f"({TOL_FACTOR} × tuned + {1000 * TOL_ALLOWANCE:g} ms)"
            what, share = f"From tol ÷ {allowed}, worst: `{worst}`", shares[worst]
            rows.append([power(level), what, figure(share), "≤ 1", verdict(share <= 1)])
    return table(["Error", "Ratio", "Measured", "Target", ""], rows)


def details(results: list[Result]) -> str:
    header = ["Workload", "Error", "Solver", "Setting", "Error reached", "Compiling, s", "Note"]
    rows = [
        [
            f"`{name}`",
            power(level),
            label,
            _describe(result.entry.setting),
            f"{result.error:.1e}" if result.entry.setting else "",
            figure(result.compile_seconds) if result.compile_seconds else "",
            result.entry.note,
        ]
        for (name, level), case in cases(results).items()
        for solver, label in LABELS.items()
        if (result := case.get(solver)) and solver != PLAIN
    ]
    return table(header, rows)


def power(level: float) -> str:
    return f"{level:.0e}".replace("e-0", "e-")


def _cell(result: Result | None) -> str:
    if result is None:
        return ""
    mark = "†" if CUT_SHORT in result.entry.note else ""
    return (figure(1000 * result.seconds) if result.reached else "not reached") + mark


def _describe(setting: Setting | None) -> str:
    if setting is None:
        return ""
    effort = f"steps {setting.steps}" if setting.steps else f"tol {setting.tol:g}"
    margin = f", margin {setting.margin:g}" if setting.margin else ""
    return f"{setting.method}, cells {setting.cells}, {effort}{margin}"
