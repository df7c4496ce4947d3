"""Nagumo: a front between two stable states, whose speed is (1 − 2a)/√2."""

import numpy as np

import fkpde


def wave(t, x, a):
    return 1 / (1 + np.exp((x - (1 - 2 * a) / np.sqrt(2) * t) / np.sqrt(2)))


problem = fkpde.Problem(
    name="Nagumo",
    domain={"x": (-20, 40)},
    time=40,
    params={"a": 0.25},
    diffusion=1.0,
    reaction=lambda u, a: u * (1 - u) * (u - a),
    initial=wave,
    exact=wave,
)
