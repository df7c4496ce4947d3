"""Fisher–KPP: a population invades empty space, as the wave of Ablowitz and Zeppetella."""

import numpy as np

import fkpde


def wave(t, x):
    # Written so, the tail keeps its digits; (1 - tanh) / 2 would lose what sets the speed.
    return (1 + np.exp((x - 5 / np.sqrt(6) * t) / np.sqrt(6))) ** -2.0


problem = fkpde.Problem(
    name="Fisher–KPP",
    domain={"x": (-20, 120)},
    time=50,
    diffusion=1.0,
    reaction=lambda u: u * (1 - u),
    initial=wave,
    exact=wave,
)
