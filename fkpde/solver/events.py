"""The longest step that cannot jump over something that a function of t does."""

from __future__ import annotations

import math

import numpy as np

from fkpde._types import Array
from fkpde.model.equation import Equation, asks, shape_of
from fkpde.model.trial import on_wall, sample_points

#: Times at which the functions are tried. A briefer event may be missed; docs/accuracy.md says so.
TIMES = 1024
#: Points along each axis at which they are tried, by the number of axes.
POINTS = {1: (200,), 2: (24, 23), 3: (9, 8, 7)}
#: Samples that keep this share of a function's total variation have missed no event.
KEPT = 0.75


def find_events(equation: Equation, typical: Array) -> tuple[float, list[float]]:
    """The longest safe step, and the times at which the functions are largest.

    `typical` holds a value for each field, so that terms which multiply the fields show.
    """
    if not asks(equation.functions, "t"):
        return math.inf, []
    x = sample_points(equation, POINTS[len(equation.spans)])
    values = np.multiply.outer(typical, np.ones(shape_of(x)))
    gradient = {(k, i): values[k] / equation.spans[i].length for k, i in equation.needs}
    generator = equation.generator(x)
    reacts, moves = asks(equation.reaction.functions, "t"), asks(equation.transport, "t")
    walls = {
        key: on_wall(equation, x, *key[1:])
        for key, wall in equation.walls.items()
        if asks(wall.robin or (), "t")
    }

    def signals(tau: float) -> Array:
        parts = [generator(tau, values, gradient)] if reacts else []
        for k in range(len(values) if moves else 0):
            a, v = equation.coefficients(k, tau, x)
            parts += [np.broadcast_to(e, shape_of(x)) for e in (*v, *(e for row in a for e in row))]
        for key, points in walls.items():
            parts += [
                np.broadcast_to(e, shape_of(points)) for e in equation.robin(key, tau, points)
            ]
        return np.concatenate([part.ravel() for part in parts])

    times = np.linspace(0, equation.duration, TIMES + 1)
    history = np.nan_to_num([signals(tau) for tau in times.tolist()], posinf=0, neginf=0)
    variation = np.abs(np.diff(history, axis=0)).sum(axis=0)
    varying = variation > 1e-9 * np.abs(history).max(axis=0) * TIMES**0.5
    if not varying.any():
        return math.inf, []
    history, variation = history[:, varying], variation[varying]
    busiest = times[np.argmax(np.abs(history - np.median(history, axis=0)).max(axis=1))]
    stride = 1
    while stride < TIMES // 8 and _keeps(history, variation, 2 * stride):
        stride *= 2
    # The stages of a step lie no more than about a quarter of it apart.
    return (math.inf if stride == TIMES // 8 else 4 * stride * times[1]), [float(busiest)]


def _keeps(history: Array, variation: Array, stride: int) -> bool:
    """Do samples at this stride, wherever they start, see what the finest ones see?"""
    for start in {0, stride // 2}:
        samples = np.vstack([history[:1], history[start::stride], history[-1:]])
        if np.any(np.abs(np.diff(samples, axis=0)).sum(axis=0) < KEPT * variation):
            return False
    return True
