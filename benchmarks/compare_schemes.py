"""How many evaluations of the generator does each scheme need for an error of 1e-6, and 1e-10?

    python benchmarks/compare_schemes.py [SCHEME ...]

Steps are equal and the control variate is on. The error is that of the time stepping alone: the
largest difference at the end time from a run with many steps on the same grid.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from math import ceil, inf

import numpy as np
from scipy.special import expit

import fkpde

TARGETS = (1e-6, 1e-10)
SCHEMES = [name for name, scheme in fkpde.schemes.items() if scheme.order >= 4]
MOST_STEPS = 20_000
# A run with a larger error than this is taken to be unstable.
USELESS = 1.0


def cdr_species(i: int) -> Callable[..., np.ndarray]:
    """The reaction of species i in Example 3 of Fang, Qiu and Zhao, with its convection."""
    c, d = 0.2 * i, 0.3 + 0.2 * i
    return {
        1: lambda u1, u3, u1_x: (c - 1 + d * (1 - 2 * u1)) * u3 - c * u1_x,
        2: lambda u1, u2, u3, u2_x: (
            ((c - 1) * (1 - 2 * u1) + d * (1 - 4 * u2 + 2 * u3)) * u3 - c * u2_x
        ),
        3: lambda u1, u3, u3_x: (
            ((1 - c) * (1 - 2 * u1) - d * ((1 - 2 * u1) ** 2 + 2 * u3)) * u3 - c * u3_x
        ),
    }[i]


CDR = fkpde.Problem(
    domain={"x": (-10, 10)},
    time=1,
    diffusion={"u1": 0.5, "u2": 0.7, "u3": 0.9},
    reaction={f"u{i}": cdr_species(i) for i in (1, 2, 3)},
    initial={
        "u1": lambda x: expit(-x),
        "u2": lambda x: expit(-x) * expit(x),
        "u3": lambda x: -expit(-x) * expit(x),
    },
)
FISHER = fkpde.Problem(
    domain={"x": (-20, 120)},
    time=50,
    diffusion=1.0,
    reaction=lambda u: u * (1 - u),
    initial=lambda x: expit(-x / np.sqrt(6)) ** 2,
)
ALLEN_CAHN = fkpde.Problem(
    domain={"x": fkpde.Periodic(0, 2 * np.pi), "y": fkpde.Periodic(0, 2 * np.pi)},
    time=5,
    diffusion=0.01,
    reaction=lambda u: u - u * u * u,
    initial=lambda x, y: 0.3 * np.sin(x) * np.cos(y) + 0.2 * np.cos(3 * x + 2 * y) + 0.05,
)
GRAY_SCOTT = fkpde.Problem(
    domain={"x": fkpde.Periodic(-1, 1), "y": fkpde.Periodic(-1, 1)},
    time=200,
    diffusion={"u": 8e-5, "v": 4e-5},
    reaction={
        "u": lambda u, v: 0.04 * (1 - u) - u * v**2,
        "v": lambda u, v: u * v**2 - 0.1 * v,
    },
    initial={"u": 1.0, "v": lambda x, y: 0.5 * np.exp(-80 * (x**2 + y**2))},
)

# Problem, spacing, and the steps of FK(8;12) that make a reference.
WORKLOADS = {
    "cdr": (CDR, 0.25, 30),
    "fisher_50": (FISHER, 0.5, 400),
    "allen_cahn_2d": (ALLEN_CAHN, np.pi / 32, 80),
    "gray_scott_2d": (GRAY_SCOTT, 1 / 32, 600),
}


@cache
def final_fields(workload: str, scheme: str, steps: int) -> np.ndarray:
    problem, spacing, _ = WORKLOADS[workload]
    ds = fkpde.solve(
        problem,
        scheme=scheme,
        steps=steps,
        spacing=spacing,
        control_variate=True,
        tol=1e-12,
        times=2,
        points=64,
        progress=False,
    )
    return np.array([ds[name][-1] for name in ds.data_vars if "_" not in name])


def error(workload: str, scheme: str, steps: int) -> float:
    reference = final_fields(workload, "FK(8;12)", WORKLOADS[workload][2])
    try:
        return np.fmin(np.abs(final_fields(workload, scheme, steps) - reference).max(), USELESS)
    except fkpde.SolveError:
        return USELESS


def work(workload: str, scheme: str) -> Iterator[float]:
    """The evaluations for each target, interpolated between two runs on either side of it."""
    tableau = fkpde.schemes[scheme]
    few = many = 1
    above = below = error(workload, scheme, many)
    for target in TARGETS:
        while below > target and many < MOST_STEPS:
            growth = np.clip((below / target) ** (1 / tableau.order), 1.2, 2)
            few, above, many = many, below, ceil(growth * many)
            below = error(workload, scheme, many)
        steps = np.exp(np.interp(np.log(target), np.log([below, above]), np.log([many, few])))
        yield steps * tableau.stages if below <= target else inf


def main(schemes: list[str]) -> None:
    warnings.simplefilter("ignore", fkpde.AccuracyWarning)
    print("| Scheme |", " | ".join(f"`{workload}`" for workload in WORKLOADS), "| Geometric mean |")
    print("|---" * (len(WORKLOADS) + 2) + "|")
    for scheme in schemes:
        counts = np.array([list(work(workload, scheme)) for workload in WORKLOADS])
        cells = [f"{a:.0f} / {b:.0f}" for a, b in [*counts, np.exp(np.log(counts).mean(axis=0))]]
        print(f"| `{scheme}` |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or SCHEMES)
