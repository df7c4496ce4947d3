"""A control variate that follows F through the step.

At a wall, or where diffusion is left in the generator, F feeds modes that decay within a fraction
of the step, and the sums of (2) lose their order. They regain it once a polynomial has taken out
nearly all of F. The polynomial is found by Picard's iteration, which is how a BSDE's own solution
is constructed: integrate p exactly, evaluate F along the result, and fit p again.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fkpde._types import Array
from fkpde.expectation.integrals import Gap, combine, taylor_shift
from fkpde.solver.system import System

#: The step is crossed in eighths, so that one P serves. The fit uses those that lie nearest to
#: the Gauss–Lobatto points; the stages at the other two then measure what the fit misses.
PARTS, NODES = 8, (0, 1, 2, 4, 6, 7, 8)
#: From the values at the nodes to the derivatives at θ = 0.
FIT = np.linalg.inv([taylor_shift(node / PARTS, len(NODES))[0] for node in NODES])
#: The iteration stops when a sweep changes the end of the step by this share of what is allowed ...
SETTLED = 0.05
#: ... or after this many sweeps, or when it no longer gains this factor in two sweeps.
MOST_SWEEPS, LEAST_GAIN = 40, 0.9


@dataclass(frozen=True)
class Prediction:
    polynomial: Array
    values: Array  # at the end of the step, from the polynomial alone
    doubt: float  # what further sweeps might still change, as a share of what is allowed


def fitted(samples: Array) -> Array:
    """The derivatives at θ = 0 of the polynomial through samples at the nodes."""
    polynomial = combine(FIT[:, 1:], samples[1:] - samples[0])
    polynomial[0] = samples[0]
    return polynomial


def predict(
    system: System,
    gap: Gap,
    tau: float,
    y: Array,
    slope: Array,
    size: Callable[[Array, Array], float],
) -> Prediction:
    """`size(change, values)` measures a change in the values against what is allowed."""
    samples = np.repeat(slope[None], len(NODES), axis=0)
    changes, previous = [np.inf, np.inf], None
    for sweep in range(MOST_SWEEPS):
        polynomial = fitted(samples)
        integral, state = gap.integrator(polynomial), y[None]
        stages = []
        for part in range(1, PARTS + 1):
            state = gap.semigroup(state) + integral(part / PARTS)
            if part in NODES:
                time = tau + gap.h * part / PARTS
                stages.append((time, system.values(time, state[0])))
        values = stages[-1][1]
        changes.append(np.inf if previous is None else size(values - previous, values))
        stalled = sweep > 4 and not changes[-1] < LEAST_GAIN * changes[-3]
        if (sweep > 1 and changes[-1] < SETTLED) or stalled or np.isnan(changes[-1]):
            break
        previous = values
        for n, (time, stage) in enumerate(stages, start=1):
            samples[n] = system.slope(time, stage)
    gain = min(changes[-1] / (changes[-2] + 1e-300), 0.9)
    return Prediction(polynomial, values, changes[-1] * gain / (1 - gain))
