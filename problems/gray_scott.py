"""Gray–Scott: a spot of autocatalyst grows into a ring, on a periodic square."""

import numpy as np

import fkpde

problem = fkpde.Problem(
    name="Gray–Scott",
    domain={"x": fkpde.Periodic(-1, 1), "y": fkpde.Periodic(-1, 1)},
    time=200,
    params={"feed": 0.04, "kill": 0.06},
    diffusion={"u": 8e-5, "v": 4e-5},
    reaction={
        "u": lambda u, v, feed: feed * (1 - u) - u * v**2,
        "v": lambda u, v, feed, kill: u * v**2 - (feed + kill) * v,
    },
    initial={"u": 1.0, "v": lambda x, y: 0.5 * np.exp(-80 * (x**2 + y**2))},
)

options = {"tol": 1e-4}
