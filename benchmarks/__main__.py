"""Measure the stored settings and rewrite docs/performance.md, or search for new settings.

A measurement narrowed by --solver, --workload or --level only prints its tables.
"""

import argparse
import itertools
import sys

from benchmarks import measure, page, plots, report, scaling, settings, timing, tune
from benchmarks.settings import LEVELS
from benchmarks.solvers import SOLVERS, installed
from benchmarks.workloads import WORKLOADS


def parser() -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    mode = result.add_mutually_exclusive_group()
    mode.add_argument("--search", action="store_true", help="find settings and store them")
    mode.add_argument("--scaling", action="store_true", help="only fkpde's own costs")
    result.add_argument("--solver", action="append", choices=list(SOLVERS))
    result.add_argument("--workload", action="append", choices=list(WORKLOADS))
    result.add_argument("--level", action="append", type=float, choices=LEVELS)
    result.add_argument("--seconds", type=float, default=165, help="for each solver's search")
    return result


def main() -> None:
    args = parser().parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    if args.scaling:
        return scale()
    names, workloads = args.solver or list(SOLVERS), args.workload or list(WORKLOADS)
    levels = sorted(args.level or LEVELS, reverse=True)
    if missing := [name for name in names if not installed(name)]:
        sys.exit(f"Not installed: {', '.join(missing)}. Run pip install -e '.[bench]'.")
    whole = not (args.search or args.solver or args.workload or args.level)
    with timing.one_core():
        if args.search:
            for name in names:
                tune.tune(name, [WORKLOADS[w] for w in workloads], levels, args.seconds)
        else:
            chosen = set(itertools.product(names, workloads, levels))
            compare([entry for key, entry in settings.load().items() if key in chosen], whole)
    if whole:
        scale()


def compare(entries: list[settings.Entry], publish: bool) -> None:
    results = measure.measure(entries)
    print("", report.times(results), report.targets(results), sep="\n\n")
    if publish:
        packages = ["numpy", "scipy", "llvmlite", "rkstiff", "exponax", "jax", "py-pde", "fkpde"]
        source = page.provenance("python -m benchmarks", packages)
        page.rewrite("times", f"{report.times(results)}\n\n{source}")
        page.rewrite("targets", report.targets(results))
        page.rewrite("settings", report.details(results))
        plots.work_precision(results)


def scale() -> None:
    source = page.provenance(
        "python -m benchmarks --scaling", ["numpy", "scipy", "llvmlite", "fkpde"]
    )
    page.rewrite("scaling", f"{scaling.scaling()}\n\n{source}")


if __name__ == "__main__":
    main()
