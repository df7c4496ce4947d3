"""How does a population spread into empty space? Fisher's equation, u_t = u_xx + u(1 − u)."""

from pathlib import Path

import numpy as np

import fkpde

problem = fkpde.Problem(
    domain={"x": (-20, 120)},
    time=50,
    diffusion=1.0,
    reaction=lambda u: u * (1 - u),
    initial=lambda x: 1 / (1 + np.exp(x)),
)
ds = fkpde.solve(problem)
print(ds)

Path("outputs").mkdir(exist_ok=True)
fkpde.save(ds, "outputs/first_solve.nc")
fkpde.plot.profiles(ds).figure.savefig("outputs/first_solve.png", dpi=150)
