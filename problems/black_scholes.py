"""A European call under Black and Scholes. V is its price, and V_S the shares that hedge it."""

import numpy as np

import fkpde

problem = fkpde.Problem(
    name="Black–Scholes call",
    domain={"S": fkpde.LogInterval(80, 120)},
    time=1.0,
    params={"strike": 100.0, "rate": 0.03, "sigma": 0.15},
    drift=lambda S, rate: rate * S,
    diffusion=lambda S, sigma: sigma**2 * S**2 / 2,
    reaction=lambda V, rate: -rate * V,
    terminal={"V": lambda S, strike: np.maximum(S - strike, 0)},
    units={"t": "year"},
)
