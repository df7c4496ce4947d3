"""Example 3 of Fang, Qiu and Zhao: three species that flow, diffuse and react as one wave.

The wave has speed s and steepness k.
"""

import numpy as np

import fkpde

C1, C2, C3 = 0.2, 0.4, 0.6  # convection velocities
D1, D2, D3 = 0.5, 0.7, 0.9  # diffusion coefficients


def reaction(u1, u2, u3, s, k):
    w = 1 - 2 * u1
    return (
        (C1 - s + D1 * k * w) * u3,
        ((C2 - s) * w + D2 * (k * (1 - 4 * u2) + 2 * u3)) * u3,
        -k * ((C3 - s) * w + D3 * (k * w**2 + 2 * u3)) * u3,
    )


def front(t, x, s, k):
    return 1 / (1 + np.exp(k * (x - s * t)))


def pulse(t, x, s, k):
    return 0.25 / np.cosh(k * (x - s * t) / 2) ** 2


def dip(t, x, s, k):
    return -k * pulse(t, x, s, k)


wave = {"u1": front, "u2": pulse, "u3": dip}

problem = fkpde.Problem(
    name="Convection–diffusion–reaction wave",
    domain={"x": (-10, 10)},
    time=1.0,
    params={"s": 1.0, "k": 1.0},
    drift={"u1": C1, "u2": C2, "u3": C3},
    diffusion={"u1": D1, "u2": D2, "u3": D3},
    reaction=reaction,
    initial=wave,  # data that ask for t get the starting time
    exact=wave,
)
