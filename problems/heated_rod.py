"""A copper rod with a heater on it, held at 20 °C at one end and cooled by air at the other."""

import numpy as np

import fkpde

problem = fkpde.Problem(
    name="Heated rod",
    domain={
        "x": fkpde.Interval(
            0,
            0.5,
            lower=fkpde.Dirichlet(20),
            # Newton's law of cooling: −T_x = loss · (T − 20)
            upper=fkpde.Robin(lambda loss: loss, 1, lambda loss: 20 * loss),
        )
    },
    time=1800,
    params={"heating": 0.3, "loss": 2.0},
    diffusion=1.11e-4,
    reaction=lambda x, heating: heating * np.exp(-(((x - 0.3) / 0.05) ** 2)),
    initial={"T": 20.0},
    units={"t": "s", "x": "m", "T": "degC", "T_x": "K m-1"},
)
