"""Example 2 of Fang, Qiu and Zhao: a logistic front that its own gradient carries along."""

import numpy as np

import fkpde

sigma = 0.25

problem = fkpde.BSDE(
    name="Example 2",
    domain={"x": (-1, 1)},
    time=1.0,
    sigma=sigma,
    generator=lambda t, x, y, z: sigma * (y - (2 + sigma**2) / (2 * sigma**2)) * z,
    terminal=lambda x: 1 / (1 + np.exp(-1 - x)),
    exact=lambda t, x: 1 / (1 + np.exp(-t - x)),
)
