"""True solutions, and the error against them."""

from functools import cache, partial

import numpy as np

from benchmarks.settings import OUTPUTS, Setting
from benchmarks.solvers import method_of_lines, ours
from benchmarks.solvers.box import Box
from benchmarks.workloads import WORKLOADS, Array, Workload

#: Cells for DOP853, then cells and steps for fkpde. The grids differ, so that agreement covers
#: the error in space as well as in time.
RESOLUTIONS = {
    "allen_cahn_2d": (288, 320, 160),
    "gray_scott_2d": (320, 360, 400),
    "allen_cahn_3d": (108, 120, 40),
}
AGREEMENT = 1e-11
#: DOP853 is stable to 6.39 on the real axis. Steps at that edge would leave noise of its tolerance.
STABLE = 5.8


def error(workload: Workload, line: Array, values: Array) -> float:
    """The largest error of the fields at those of a solver's own nodes that are in the window."""
    if workload.periodic:
        truth = interpolate(workload, reference(workload.name)[0], line)
    else:
        inside = abs(line - sum(workload.window) / 2) <= workload.length / 2 * (1 + 1e-12)
        values = values[:, *np.ix_(*[inside] * workload.dimension)]
        truth = workload.sample(partial(workload.exact, workload.time), line[inside])
    return float(np.nan_to_num(abs(values - truth).max(), nan=np.inf, posinf=np.inf))


def interpolate(workload: Workload, values: Array, line: Array) -> Array:
    """The trigonometric interpolant of periodic fields, on the lattice of `line`."""
    size = values.shape[-1]
    angles = 2 * np.pi * (line - workload.window[0]) / workload.length
    waves = np.exp(1j * np.outer(angles, np.fft.fftfreq(size, 1 / size)))
    matrix = np.fft.fft(waves, axis=1).real / size
    for _ in workload.axes:
        values = np.tensordot(values, matrix, (1, 1))
    return values


@cache
def reference(name: str) -> tuple[Array, float]:
    """The end state by Fourier collocation and DOP853, and its distance from fkpde's."""
    path = OUTPUTS / f"{name}_{'_'.join(map(str, RESOLUTIONS[name]))}.npz"
    if not path.exists():
        print(f"Computing the reference for {name}, once.", flush=True)
        values, gap = _compute(WORKLOADS[name], *RESOLUTIONS[name])
        OUTPUTS.mkdir(parents=True, exist_ok=True)
        np.savez(path, values=values, gap=gap)
    with np.load(path) as saved:
        values, gap = saved["values"], float(saved["gap"])
    if not gap <= AGREEMENT:
        raise RuntimeError(f"The two methods behind {path} differ by {gap:.1e}.")
    return values, gap


def _compute(workload: Workload, cells: int, finer: int, steps: int) -> tuple[Array, float]:
    job = ours.prepare(workload, Setting("FK(8;12)+cv", finer, steps=steps))
    check = job.read(job.run())[1]
    setting = Setting("Fourier DOP853", cells, tol=1e-14)
    box = Box(workload, setting)
    start = box.data()
    rate, longest = method_of_lines.fourier_rate(box, start.shape), STABLE / -box.symbol().min()
    end = method_of_lines.integrate(rate, start.ravel(), workload.time, setting, max_step=longest)
    values = end.reshape(start.shape)
    return values, float(abs(values - interpolate(workload, check, box.line)).max())
