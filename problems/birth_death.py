"""The Fokker–Planck density of a population with constant births and deaths in proportion.

Its mass stays 1, and its mean is 100 − 60 exp(−t / 10).
"""

import numpy as np

import fkpde

problem = fkpde.Problem(
    name="Birth and death",
    domain={"n": fkpde.Interval(0, 200, lower=fkpde.NoFlux(), upper=fkpde.NoFlux())},
    time=10,
    form="fokker-planck",
    params={"birth": 10.0, "death": 0.1},
    drift=lambda n, birth, death: birth - death * n,
    diffusion=lambda n, birth, death: (birth + death * n) / 2,
    initial={"p": lambda n: np.exp(-(((n - 40) / 3) ** 2) / 2) / (3 * np.sqrt(2 * np.pi))},
)
