"""`--scaling`: where fkpde's time and memory go, and how they grow."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

import fkpde
from benchmarks import probes
from benchmarks.page import figure, table, verdict
from benchmarks.settings import ROOT
from benchmarks.timing import one_core
from benchmarks.workloads import WORKLOADS

Row = tuple[str, float, str, bool]  # what, its value, the target, and whether that is met

#: Workload, cells and steps.
PLANE, SYSTEM, CUBE = (
    ("allen_cahn_2d", 256, 20),
    ("gray_scott_2d", 256, 10),
    ("allen_cahn_3d", 64, 8),
)
LARGE_PLANE, LARGE_CUBE = ("allen_cahn_2d", 768, 2), ("allen_cahn_3d", 96, 2)
TIME_LIMIT = 120


def scaling() -> str:
    rows = []
    for part in (shares, second_core, memory, growth, start_up):
        for what, value, target, met in part():
            rows.append([what, figure(value), target, verdict(met)])
            print(*rows[-1], sep=" | ")
    return table(["Quantity", "Measured", "Target", ""], rows)


def shares() -> Iterator[Row]:
    for run in (PLANE, SYSTEM, CUBE):
        with one_core():
            value = probes.share(*run)
        yield (
            f"Share of time in FFTs and the reaction, {_label(*run)}",
            value,
            "≥ ⅔",
            value >= 2 / 3,
        )


def second_core() -> Iterator[Row]:
    for run in (LARGE_PLANE, LARGE_CUBE):
        gain = _child("seconds", *run, threads=1) / _child("seconds", *run)
        yield f"Time on one thread ÷ on all cores, {_label(*run)}", gain, "> 1", gain > 1


def memory() -> Iterator[Row]:
    most = len(fkpde.schemes[probes.SCHEME].b) + 10
    for run in (LARGE_PLANE, LARGE_CUBE):
        value = probes.copies(*run)
        yield (
            f"Working memory in copies of the fields, {_label(*run)}",
            value,
            f"≤ {most}",
            value <= most,
        )
    name, cells, steps = PLANE
    ratio = probes.copies(name, cells, 2 * steps) / probes.copies(name, cells, steps // 5)
    yield f"Memory for 10 times the steps, {_label(name, cells)}", ratio, "≤ 1.05", ratio <= 1.05
    run = "allen_cahn_3d", 256, 1
    peak = _child("resident", *run)
    yield f"Peak resident memory in GB, {_label(*run)}", peak, "< 4", peak < 4


def growth() -> Iterator[Row]:
    """Sizes that suit the FFT give nearly ten times the points, and the ratio is scaled to ten."""
    for name, small, large, steps in [
        ("allen_cahn_2d", 256, 810, 3),
        ("allen_cahn_3d", 50, 108, 2),
    ]:
        with one_core():
            ratio = probes.seconds(name, large, steps) / probes.seconds(name, small, steps)
        ratio *= 10 / (large / small) ** WORKLOADS[name].dimension
        yield (
            f"Time for 10 times the points, from {_label(name, small, steps)}",
            ratio,
            "≤ 13",
            ratio <= 13,
        )
    name, cells, steps = "allen_cahn_2d", 128, 20
    with one_core():
        ratio = probes.seconds(name, cells, 10 * steps) / probes.seconds(name, cells, steps)
    yield (
        f"Time for 10 times the steps, from {_label(name, cells, steps)}",
        ratio,
        "≤ 13",
        ratio <= 13,
    )


def start_up() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        solve = ["-m", "fkpde", "solve", "problems/cdr.py", "-o", os.path.join(folder, "cdr.nc")]
        pairs = [(_wall(solve), _wall(["-c", "import xarray, netCDF4"])) for _ in range(4)]
    solving, importing = map(min, zip(*pairs, strict=True))
    what = "Seconds for `fkpde solve problems/cdr.py` beyond importing xarray and netCDF4"
    yield what, solving - importing, "≤ 0.3", solving - importing <= 0.3


def _label(name: str, cells: int, steps: int = 0) -> str:
    grid = f"`{name}` on {cells}{'²³'[WORKLOADS[name].dimension - 2]}"
    return f"{grid}, {steps} step{'s' * (steps > 1)}" if steps else grid


def _python(arguments: list[str], threads: int | None = None) -> str:
    # An installed package has its bytecode on disk, as xarray has.
    unset = "OMP_NUM_THREADS", "PYTHONDONTWRITEBYTECODE"
    env = {key: value for key, value in os.environ.items() if key not in unset}
    env.update({"OMP_NUM_THREADS": str(threads)} if threads else {})
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, cwd=ROOT, env=env, text=True, timeout=TIME_LIMIT)


def _child(*arguments: str | int, threads: int | None = None) -> float:
    return json.loads(_python(["-m", "benchmarks.probes", *map(str, arguments)], threads))


def _wall(arguments: list[str]) -> float:
    start = time.perf_counter()
    _python(arguments)
    return time.perf_counter() - start
