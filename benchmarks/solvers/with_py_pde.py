"""py-pde's compiled second-order operators, stepped by SciPy as its own "scipy" solver does.

`PDE.solve` compiles inside the call, so the operators are used directly to keep that apart.
"""

import math
import time
from collections.abc import Callable
from functools import cache

import numpy as np
import pde

from benchmarks.settings import Job, Method, Setting
from benchmarks.solvers.method_of_lines import RELATIVE, Rate, integrate
from benchmarks.workloads import Array, Workload


def families(workload: Workload) -> list[list[Method]]:
    names = ["RK45", "DOP853", "VODE-Adams"]
    names = ["LSODA", *names] if workload.dimension == 1 else names
    suffix = RELATIVE if workload.name == "fisher_50" else ""
    return [[Method(f"FD2 {name}{suffix}", 5, 1, True, space_order=2) for name in names]]


def prepare(workload: Workload, setting: Setting) -> Job:
    spacing = workload.length / setting.cells
    extra = 0 if workload.periodic else math.ceil(setting.width(workload) / spacing)
    line, rate, order, seconds = _compiled(workload, setting.cells, extra)

    def run() -> tuple[Array, Array]:
        start = workload.sample(workload.data, line)
        end = integrate(rate, start.ravel(order), workload.time, setting, band=len(start))
        return line, end.reshape(start.shape, order=order)

    return Job(run, compile_seconds=seconds)


@cache
def _compiled(workload: Workload, cells: int, extra: int) -> tuple[Array, Rate, str, float]:
    start, margin = time.perf_counter(), extra * workload.length / cells
    bounds = [(workload.window[0] - margin, workload.window[1] + margin)] * workload.dimension
    grid = pde.CartesianGrid(bounds, cells + 2 * extra, periodic=workload.periodic)
    laplace = _operator(grid, "laplace")
    slope = _operator(grid, "d_dx") if workload.drift else None
    shape, order = (len(workload.diffusion), *grid.shape), "F" if grid.dim == 1 else "C"

    def rate(t: float, flat: Array) -> Array:
        values = flat.reshape(shape, order=order)
        total = np.array(workload.reaction(*values))
        for k, field in enumerate(values):
            total[k] += workload.diffusion[k] * laplace(field)
            if slope:
                total[k] -= workload.drift[k] * slope(field)
        return total.ravel(order)

    rate(0.0, np.zeros(math.prod(shape)))
    return grid.axes_coords[0], rate, order, time.perf_counter() - start


def _operator(grid: pde.CartesianGrid, name: str) -> Callable[[Array], Array]:
    """With ghost cells set here, since py-pde's take several times longer to compile."""
    kernel = grid.make_operator_no_bc(name, backend="numba")
    full, out = np.zeros(np.add(grid.shape, 2)), np.empty(grid.shape)
    inner, sides = full[(slice(1, -1),) * grid.dim], [full.swapaxes(0, i) for i in range(grid.dim)]
    first, last = (-2, 1) if grid.periodic[0] else (1, -2)

    def apply(field: Array) -> Array:
        inner[...] = field
        for side in sides:
            side[0], side[-1] = side[first], side[last]
        kernel(full, out)
        return out

    return apply
