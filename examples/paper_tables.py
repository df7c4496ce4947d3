"""Does fkpde reproduce the three tables of Fang, Qiu and Zhao?

paper_tables.csv holds their figures, from "Explicit Runge-Kutta Schemes for Backward Stochastic
Differential Equations". Its `seconds` were measured on their own machine.
"""

import csv
import runpy
import time
from pathlib import Path

import numpy as np

import fkpde

HERE = Path(__file__).parent
first, second, third = (
    runpy.run_path(str(HERE.parent / "problems" / f"{name}.py"))
    for name in ("paper_example_1", "paper_example_2", "cdr")
)
C, D = ([third[f"{letter}{i}"] for i in (1, 2, 3)] for letter in "CD")


def carried(u1, u2, u3, u1_x, u2_x, u3_x):
    """The paper has the convection of Example 3 inside the generator."""
    rates = third["reaction"](u1, u2, u3, s=1, k=1)
    return [r - c * slope for r, c, slope in zip(rates, C, (u1_x, u2_x, u3_x), strict=True)]


def exact_1(x):
    return [np.log(np.sin(x) + 3)], [np.cos(x) / (np.sin(x) + 3)]


def exact_2(x):
    y = 1 / (1 + np.exp(-x))
    return [y], [y * (1 - y)]


def exact_3(x):
    u = 1 / (1 + np.exp(x - 1))
    w = u * (1 - u)
    return [u, w, -w], [-w, -w * (1 - 2 * u), w * (1 - 2 * u)]


convected = fkpde.Problem(
    domain={"x": (0, 1)},
    time=1,
    params={"s": 1, "k": 1},
    diffusion=third["problem"].diffusion,
    reaction=carried,
    initial=third["wave"],
)

# The problem, the time and the points at which errors are taken, σ of each field, and the answer
EXAMPLES = {
    "1": (first["problem"], 0, 0.005 * np.arange(629), [1], exact_1),
    "2": (second["problem"], 0, np.linspace(-1, 1, 401), [0.25], exact_2),
    "3": (convected, 1, np.linspace(0, 1, 201), np.sqrt(2 * np.array(D)), exact_3),
}


def errors(example, scheme, steps):
    """The largest errors in Y and in Z = σ u_x."""
    problem, t, x, sigmas, exact = EXAMPLES[example]
    ds = fkpde.solve(
        problem, scheme=scheme, steps=steps, spacing=0.1, tol=1e-13, times=[t], points=x
    )
    y = np.array([ds[field].values[0] for field in problem.fields])
    slope = np.array([ds[f"{field}_x"].values[0] for field in problem.fields])
    true_y, true_slope = exact(x)
    return abs(y - true_y).max(), (abs(slope - true_slope).max(axis=1) * sigmas).max()


if __name__ == "__main__":
    started, their_seconds = time.perf_counter(), 0.0
    print("example scheme          steps   Y: paper    fkpde   Z: paper    fkpde")
    with (HERE / "paper_tables.csv").open() as file:
        for row in csv.DictReader(file):
            y, z = errors(row["example"], row["scheme"], int(row["steps"]))
            their_seconds += float(row["seconds"])
            print(
                f"{row['example']:7} {row['scheme']:15} {row['steps']:>5} "
                f"{float(row['error_y']):10.2e} {y:8.2e} {float(row['error_z']):10.2e} {z:8.2e}"
            )
    print(
        f"{time.perf_counter() - started:.1f} s here; {their_seconds:.0f} s on the authors' machine"
    )
