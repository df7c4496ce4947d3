"""Levenberg–Marquardt for the narrow, curved valleys that order conditions make."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fkpde.butcher.jets import Array

# (x, with derivatives?) → the jet of the residuals: their values, then a row per unknown.
Residuals = Callable[[Array, bool], Array]

# Bounds the time of a search. A start that is going to succeed rarely needs more in one round.
ITERATIONS = 60
# Each correction costs one evaluation without derivatives, which is far less than an iteration.
CORRECTIONS = 3
# A step is shortened this many times, by quadrupling the damping, before the search gives up.
RETRIES = 25


def minimise(residuals: Residuals, x: Array, least_gain: float) -> Array:
    """Reduce the sum of squares, until five steps together gain less than that part of it."""
    damping, costs = 0.0, []
    for _ in range(ITERATIONS if x.size else 0):
        jet = residuals(x, True)
        costs.append(jet[0] @ jet[0])
        if len(costs) > 5 and costs[-1] > (1 - least_gain) * costs[-6]:
            break
        step, damping = _descend(residuals, x, jet, damping / 8 or costs[0])
        if step is None:
            break
        x = x + step
    return x


def _descend(
    residuals: Residuals, x: Array, jet: Array, damping: float
) -> tuple[Array | None, float]:
    """A step that lowers the sum of squares, if there is one, and the damping that gave it."""
    value, jacobian = jet[0], jet[1:].T
    u, singular, vt = np.linalg.svd(jacobian, full_matrices=False)
    for _ in range(RETRIES if value.any() else 0):
        inverse = (vt.T * (singular / (singular**2 + damping))) @ u.T
        step, cost = _bent_step(residuals, x, value, jacobian, inverse)
        if cost < value @ value:
            return step, damping
        damping *= 4
    return None, damping


def _bent_step(
    residuals: Residuals, x: Array, value: Array, jacobian: Array, inverse: Array
) -> tuple[Array, float]:
    """The damped Gauss–Newton step, corrected for what the linear model missed at its end."""
    step = best = -inverse @ value
    lowest = np.inf
    for _ in range(1 + CORRECTIONS):
        reached = residuals(x + step, False)[0]
        if not reached @ reached < lowest:
            break
        best, lowest = step, reached @ reached
        step = -inverse @ (reached - jacobian @ step)
    return best, lowest
