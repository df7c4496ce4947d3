"""rkstiff's exponential and integrating-factor schemes, on a Fourier box."""

import numpy as np
from rkstiff.etd4 import ETD4
from rkstiff.etd5 import ETD5
from rkstiff.etd35 import ETD35
from rkstiff.if4 import IF4
from rkstiff.if45dp import IF45DP
from rkstiff.solveras import SolverConfig

from benchmarks.settings import Job, Method, Setting
from benchmarks.solvers.box import LINEAR, Box
from benchmarks.workloads import Array, Workload

STEPPERS = {"ETD5": ETD5, "ETD4": ETD4, "IF4": IF4, "IF45DP": IF45DP, "ETD35": ETD35}


def families(workload: Workload) -> list[list[Method]]:
    return [
        [
            Method("ETD5", 5, 6),
            Method("ETD5" + LINEAR, 5, 6),
            Method("IF45DP", 5, 6, adaptive=True),
            Method("ETD4", 4, 4),
            Method("ETD4" + LINEAR, 4, 4),
            Method("IF4", 4, 4),
            Method("ETD35", 5, 6, adaptive=True),
        ]
    ]


def prepare(workload: Workload, setting: Setting) -> Job:
    return Job(lambda: _solve(workload, setting))


def _solve(workload: Workload, setting: Setting) -> tuple[Array, Array]:
    box = Box(workload, setting)
    symbol = box.symbol()

    def nonlinear(modes: Array) -> Array:
        return box.forward(box.reaction(box.backward(modes.reshape(symbol.shape)))).ravel()

    kind, modes = STEPPERS[setting.method.removesuffix(LINEAR)], box.forward(box.data()).ravel()
    if setting.steps:  # its own loop can take a step too many, by round-off in the time
        stepper = kind(symbol.ravel(), nonlinear)
        for _ in range(setting.steps):
            modes = stepper.step(modes, workload.time / setting.steps)
    else:
        stepper = kind(symbol.ravel(), nonlinear, SolverConfig(epsilon=setting.tol))
        try:
            modes = stepper.evolve(modes, 0.0, workload.time, store_data=False)
        except stepper.SolverError:
            modes = np.full_like(modes, np.nan)
    return box.answer(box.backward(modes.reshape(symbol.shape)))
