"""Every catalogued scheme shows its order on Example 1 of Fang, Qiu and Zhao."""

import numpy as np
import pytest

import fkpde

# The solution has period 2π, so a ring holds all of it.
EXAMPLE_1 = fkpde.Problem(
    domain={"x": fkpde.Periodic(0, 2 * np.pi)},
    time=1,
    diffusion=0.5,
    reaction=lambda t, u, u_x: (
        (
            np.exp(t**2)
            - 4 * t * u
            - 3 * np.exp(t**2 - u * np.exp(-(t**2)))
            + u_x**2 * np.exp(-(t**2))
        )
        / 2
    ),
    terminal=lambda x: np.e * np.log(np.sin(x) + 3),
)

# By order: the finest steps whose errors still stand clear of round-off.
STEPS = {1: (32, 48), 2: (32, 48), 3: (32, 48), 4: (48, 64), 5: (48, 64), 6: (24, 32), 7: (16, 24)}
# These reach round-off before their rates settle, so their rates need only round to their orders.
UNSETTLED = {"DP5": (64, 96), "FK(7;10)": STEPS[7]}


def errors(name, steps, **where):
    """The largest errors of u and u_x."""
    ds = fkpde.solve(EXAMPLE_1, scheme=name, steps=steps, times=steps + 1, spacing=np.pi / 32)
    ds = ds.sel(where)
    u = np.exp(ds.t**2) * np.log(np.sin(ds.x) + 3)
    u_x = np.exp(ds.t**2) * np.cos(ds.x) / (np.sin(ds.x) + 3)
    return np.array([abs(ds.u - u).max(), abs(ds.u_x - u_x).max()])


def rates(name, few, many, **where):
    return np.log(errors(name, few, **where) / errors(name, many, **where)) / np.log(many / few)


@pytest.mark.parametrize("name", [name for name, s in fkpde.schemes.items() if s.order < 8])
def test_observed_order_over_all_steps(name):
    """At a single time, the leading error of a finely tuned scheme can nearly cancel."""
    order = fkpde.schemes[name].order
    observed = rates(name, *UNSETTLED.get(name, STEPS[order]))
    assert observed == pytest.approx(order, abs=0.5 if name in UNSETTLED else 0.2)


@pytest.mark.parametrize(
    ("name", "few", "many"), [("GBS8", 4, 6), ("FK(8;12)", 6, 8), ("FK(8;15)", 6, 8)]
)
def test_order_eight_where_the_paper_measures(name, few, many):
    """Over all steps the gradient's rate is still rising, near 7.4, when it meets round-off."""
    assert rates(name, few, many, t=0, x=slice(0, np.pi)) == pytest.approx(8, abs=0.3)
