"""The set-up of Fang, Qiu and Zhao: Y and Z by Sinc quadrature at spacing 0.005.

It is written from the paper's formulas, with the convection inside the generator.
"""

import math
from functools import cache

import numpy as np

import fkpde
from benchmarks.settings import Job, Method, Setting
from benchmarks.workloads import Array, Workload

#: Spacing 0.005 on the window of `cdr`. The search leaves it alone.
FIXED_CELLS = 4000
SCHEMES = ("RK(5;7)", "RK(5;8)", "RK(4;5)", "RK(4;6)", "RK(3;1/2,1/4)")
#: The Gaussian is cut where it falls below round-off, in standard deviations.
CUT = 8.8


def families(workload: Workload) -> list[list[Method]]:
    methods = [Method(s, fkpde.schemes[s].order, len(fkpde.schemes[s].b)) for s in SCHEMES]
    return [methods] if workload.name == "cdr" else []


def prepare(workload: Workload, setting: Setting) -> Job:
    return Job(lambda: _solve(workload, setting))


class Quadrature:
    """E[g(x + σW)] and E[g(x + σW) W]/τ over a time τ, for each field."""

    def __init__(self, sigma: Array, tau: float, spacing: float) -> None:
        self.means, self.moments = [], []
        for step in spacing / sigma:
            reach = math.ceil(CUT * math.sqrt(tau) / step)
            w = step * np.arange(-reach, reach + 1)
            weights = np.exp(-w * w / (2 * tau))
            self.means.append(weights / weights.sum())
            self.moments.append(self.means[-1] * w / tau)

    def mean(self, values: Array) -> Array:
        return np.array(list(map(_correlate, values, self.means)))

    def moment(self, values: Array) -> Array:
        return np.array(list(map(_correlate, values, self.moments)))


def _correlate(values: Array, weights: Array) -> Array:
    return np.correlate(np.pad(values, len(weights) // 2, "edge"), weights)


def _solve(workload: Workload, setting: Setting) -> tuple[Array, Array]:
    spacing, h = workload.length / setting.cells, workload.time / setting.steps
    extra = math.ceil(setting.width(workload) / spacing)
    line = workload.window[0] + spacing * np.arange(-extra, setting.cells + extra + 1)
    sigma = np.sqrt(2 * np.array(workload.diffusion))
    flow = (np.array(workload.drift) / sigma)[:, None]
    tableau = fkpde.schemes[setting.method]
    rows, c = np.vstack([tableau.a, tableau.b]).astype(float), [*map(float, tableau.c), 1.0]
    over = cache(lambda gap: Quadrature(sigma, gap * h, spacing))

    def generator(y: Array, z: Array) -> Array:
        return np.array(workload.reaction(*y)) - flow * z

    y = workload.sample(workload.data, line)
    z = sigma[:, None] * _slope(workload, line)
    for _ in range(setting.steps):
        stage, f = (y, z), []
        for i in range(1, len(c)):
            f.append(generator(*stage))
            stage = np.array([over(c[i]).mean(y), over(c[i]).mean(z)])
            for j in np.flatnonzero(rows[i, :i]):
                rule = over(c[i] - c[j])
                stage += h * rows[i, j] * np.array([rule.mean(f[j]), rule.moment(f[j])])
        y, z = stage
    return line, y


def _slope(workload: Workload, line: Array, step: float = 1e-3) -> Array:
    """Of the data, by differences of order 4, which at this step are exact to 1e-12."""
    at = {k: workload.sample(workload.data, line + k * step) for k in (-2, -1, 1, 2)}
    return (8 * (at[1] - at[-1]) - (at[2] - at[-2])) / (12 * step)
