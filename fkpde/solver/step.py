"""One step of the paper's scheme.

With Z = ∇Y σ at the start, Stein's identity keeps it so at every stage, so only Y is stepped:

    Y_i = P(c_i h) Y + h Σ_{j<i} a_ij P((c_i − c_j) h) F_j,        F_j = F(τ + c_j h, Y_j).     (2)

The last row has a = b and c = 1. A control variate p(θ), which is any polynomial in the fraction
θ of the step, is taken out of the sum and integrated exactly:

    Y_i = P(c_i h) Y + h Σ_{j<i} a_ij P((c_i − c_j) h) (F_j − p(c_j))
                     + h ∫₀^c_i P((c_i − θ) h) p(θ) dθ.                                       (3)

Two arrangements of (3) follow. They differ only in cost.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import numpy as np

from fkpde._types import Array
from fkpde.butcher import Tableau
from fkpde.expectation.integrals import Gap, combine, taylor_shift
from fkpde.solver.system import System

#: `Diagonal` divides by P, so it treats modes that decay faster than exp(−DEEPEST) in a step as if
#: they decayed just so fast. That leaves values up to 1e130 room below overflow.
DEEPEST = 400.0
#: In modes with |hL| below this, (2) is exact for a constant F, so they need no control variate.
SLOWEST = 0.01


@dataclass(frozen=True, eq=False)
class Stages:
    """A tableau with its stages in order of time, and the end of the step as a last stage."""

    a: Array  # (s + 1) × s
    c: list[float]
    error: Array | None  # b less the embedded weights; the last entry is for F at the end

    @staticmethod
    @cache
    def of(scheme: Tableau) -> Stages:
        order = np.argsort(scheme.c, kind="stable")
        order = order[scheme.c[order] <= 1]
        a = np.vstack([scheme.a[np.ix_(order, order)], scheme.b[order]])
        error = None
        if scheme.embedded is not None:
            error = np.append(scheme.b[order] - scheme.embedded[order], -scheme.embedded[-1])
        return Stages(a, [*scheme.c[order].tolist(), 1.0], error)


@dataclass(frozen=True)
class Result:
    values: Array
    #: h Σ_j (b_j − b̂_j) P((1 − c_j) h) F_j, lacking the term for F at the end; if asked for
    error: Array | None


class Diagonal:
    """(3) for a constant variate where P multiplies, as P(c_i h) Σ_j a_ij P(−c_j h) F_j.

    Each F_j is scaled once and each sum is one BLAS call. The variate F_1 comes almost free: (3)
    is then (2) for Y − R, where R = −F_1/L is the state at which the frozen equation rests.
    """

    def __init__(self, system: System, stages: Stages, h: float) -> None:
        self.system, self.stages, self.h = system, stages, h
        parts = system.expectation.eigenvalues
        decays = []
        for part in parts:
            z = h * part
            np.maximum(z.real, -DEEPEST / len(parts), out=z.real)
            decays.append(np.exp(np.multiply.outer(stages.c, z)))
        self.decays = list(zip(*decays, strict=True))
        self.growths = list(zip(*(1 / decay for decay in decays), strict=True))
        self.weights = np.hstack([np.ones((len(stages.c), 1)), h * stages.a])
        self._terms: Array | None = None

    def __call__(
        self, tau: float, values: Array, slope: Array, variate: bool | None, estimate: bool
    ) -> Result:
        """A `variate` of None means if it pays."""
        system, c, h = self.system, self.stages.c, self.h
        if self._terms is None:  # kept, since fresh memory of this size is slow to touch
            self._terms = np.empty((len(c), *slope.shape), slope.dtype)
        terms = self._terms
        terms[0], terms[1] = system.expectation.forward(values), slope
        rest, constant = self._split(terms[0], slope, variate)
        if rest is not None:
            terms[0] -= rest
            terms[1] -= constant
        for i in range(1, len(c)):
            values = system.values(tau + c[i] * h, self._sum(self.weights[i, : i + 1], i, rest))
            if i + 1 < len(c):
                self._keep(i, system.slope(tau + c[i] * h, values), constant)
                del values  # so that the next stage can reuse the memory
        if not estimate or self.stages.error is None:
            return Result(values, None)
        lacking = None if constant is None else -h * self.stages.error[-1] * constant
        return Result(values, self._sum(np.append(0, h * self.stages.error[:-1]), -1, lacking))

    def _sum(self, weights: Array, i: int, extra: Array | None) -> Array:
        """P(c_i h) of a weighted sum of the terms."""
        assert self._terms is not None
        terms = self._terms[: len(weights)]
        flat = weights @ terms.reshape(len(terms), -1).view(float)
        y: Array = flat.view(terms.dtype).reshape(terms.shape[1:])
        for decay in self.decays[i]:
            y *= decay
        if extra is not None:
            y += extra
        return y

    def _keep(self, j: int, slope: Array, constant: Array | None) -> None:
        """The term P(−c_j h) (F_j − p)."""
        assert self._terms is not None
        if constant is not None:
            slope -= constant
        np.multiply(slope, self.growths[j][0], out=self._terms[j + 1])
        for growth in self.growths[j][1:]:
            self._terms[j + 1] *= growth

    def _split(self, y: Array, slope: Array, variate: bool | None) -> tuple[Any, Any]:
        """R and the variate, or None and None."""
        if variate is False:
            return None, None
        eigenvalues = reduce(np.add, self.system.expectation.eigenvalues)
        if variate is None:
            # The variate is exact for modes at rest, and (2) for modes that decay freely.
            free = y * eigenvalues
            if 2 * np.vdot(free, slope).real + np.vdot(slope, slope).real >= 0:  # |Ly + F| ≥ |Ly|
                return None, None
        constant = slope * (abs(eigenvalues) * self.h >= SLOWEST)
        return constant / (1e-300 - eigenvalues), constant


class RunningSums:
    """(3) for any P and any variate: one sum per later stage, all carried across each gap in c."""

    def __init__(
        self, system: System, stages: Stages, h: float, gap: Callable[[float], Gap]
    ) -> None:
        self.system, self.stages, self.h = system, stages, h
        self.gaps = [gap(gamma) if gamma > 0 else None for gamma in np.diff(stages.c).tolist()]
        rows = [stages.a[1:]] + ([] if stages.error is None else [stages.error[None, :-1]])
        self.weights = h * np.vstack(rows).T

    def __call__(
        self, tau: float, y: Array, slope: Array, variate: Array | None, estimate: bool
    ) -> Result:
        """`variate` holds the derivatives of p at θ = 0."""
        system, c, h, s = self.system, self.stages.c, self.h, len(self.gaps)
        estimate = estimate and self.stages.error is not None
        sums = np.zeros((s + estimate, *y.shape), y.dtype)
        sums[:s] = y
        integrals = {}
        if variate is not None:
            for same in filter(None, set(self.gaps)):
                ends = [end for end, gap in zip(c[1:], self.gaps, strict=True) if gap is same]
                integrals[same] = same.integrals(variate, np.array(ends))
        for j, gap in enumerate(self.gaps):
            if variate is not None:
                slope = slope - combine(taylor_shift(c[j], len(variate))[0], variate)
            sums += np.multiply.outer(self.weights[j, j : s + estimate], slope)
            if gap:
                sums = gap.semigroup(sums)
            if gap in integrals:
                sums[: s - j] += next(integrals[gap])
            values, sums = system.values(tau + c[j + 1] * h, sums[0].copy()), sums[1:]
            if j + 1 < s:
                slope = system.slope(tau + c[j + 1] * h, values)
        if estimate and variate is not None and self.stages.error is not None:
            sums -= h * self.stages.error[-1] * combine(taylor_shift(1.0, len(variate))[0], variate)
        return Result(values, sums[0] if estimate else None)
