"""What grows from a nearly even mixture when the inhibitor diffuses faster? Turing's spots."""

from pathlib import Path

import numpy as np

import fkpde

A, B = 0.1, 0.9  # Schnakenberg's feed rates; the even state is u = A + B, v = B / (A + B)²
SIDE = 30


def ripples(x, y):
    """A few waves of random phase that fit the square."""
    random, k = np.random.default_rng(0), 2 * np.pi / SIDE
    modes = [(m, n) for m in range(5) for n in range(-4, 5) if m or n]
    return sum(np.cos(k * (m * x + n * y) + random.uniform(0, 2 * np.pi)) for m, n in modes)


problem = fkpde.Problem(
    name="Schnakenberg",
    domain={"x": fkpde.Periodic(0, SIDE), "y": fkpde.Periodic(0, SIDE)},
    time=40,
    diffusion={"u": 1.0, "v": 20.0},
    reaction=lambda u, v: (A - u + u**2 * v, B - u**2 * v),
    initial={"u": lambda x, y: A + B + 0.005 * ripples(x, y), "v": B / (A + B) ** 2},
)
ds = fkpde.solve(problem, tol=1e-3, points=100)
for t in (0, 40):
    print(f"t = {t:2}: u lies between {ds.u.sel(t=t).min():.2f} and {ds.u.sel(t=t).max():.2f}")

Path("outputs").mkdir(exist_ok=True)
fkpde.plot.snapshot(ds)[0].figure.savefig("outputs/turing_pattern.png", dpi=150)
fkpde.plot.animate(ds, "outputs/turing_pattern.gif", field="u", times=11)
