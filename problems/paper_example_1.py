"""Example 1 of Fang, Qiu and Zhao: a BSDE whose generator depends on t, y and z."""

import numpy as np

import fkpde


def generator(t, x, y, z):
    e = np.exp(t**2)
    return (e - 4 * t * y - 3 * np.exp(t**2 - y / e) + z**2 / e) / 2


def exact(t, x):
    return np.exp(t**2) * np.log(np.sin(x) + 3)


problem = fkpde.BSDE(
    name="Example 1",
    domain={"x": (0, np.pi)},
    time=1.0,
    sigma=1.0,
    generator=generator,
    terminal=lambda x: np.e * np.log(np.sin(x) + 3),
    exact=exact,
)
