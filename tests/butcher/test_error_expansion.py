"""The theorem that one step errs by Σ (α/γ) A(Υ) h^|Υ| F(Υ), on a nonlinear problem.

The problem is u_t + D u_xx + u u_x + u² = 0. Functions are power series in t and w = eˣ, as arrays
[power of t, power of w]. No operation moves a high power of w to a lower one, so cutting the
series in w costs nothing, and expectations are exact.
"""

from functools import cache

import numpy as np
import pytest

from fkpde.butcher import coefficient, schemes, trees

D = 0.15
TERMS = 24
POWERS = np.arange(5)
DATA = [0.4, 0.5, -0.3, 0.2, 0.1]


def times(f, g):
    product = np.zeros_like(f)
    for (m, n), value in np.ndenumerate(f):
        product[m:, n:] += value * g[: len(g) - m, : len(POWERS) - n]
    return product


def bilinear(f, g):
    """The generator is bilinear(u, u) / 2, so this is its second derivative."""
    return times(f, g * POWERS) + times(g, f * POWERS) + 2 * times(f, g)


def expectation(tau, f):
    return np.exp(tau * D * POWERS**2) * f


@cache
def solution():
    u = np.zeros((TERMS, len(POWERS)))
    u[0] = DATA
    for m in range(TERMS - 1):
        u[m + 1] = -(D * POWERS**2 * u + bilinear(u, u) / 2)[m] / (m + 1)
    return u


@cache
def differential(tree):
    """F(Υ): the generator, differentiated along each child, then k times by ∂t + D ∂xx."""
    u, children = solution(), [differential(child) for child in tree.children]
    match children:
        case []:
            f = bilinear(u, u) / 2
        case [child]:
            f = bilinear(u, child)
        case [first, second]:
            f = bilinear(first, second)
        case _:
            f = 0 * u
    for _ in range(tree.number):
        f = np.roll(np.arange(TERMS)[:, None] * f, -1, axis=0) + D * POWERS**2 * f
    return f


def step_error(scheme, h):
    """The error at t = 0 of one step back from the true solution at t = h."""
    start = (h ** np.arange(TERMS) @ solution())[None]
    slopes = []
    for row, node in zip([*scheme.a, scheme.b], [*scheme.c, 1], strict=True):
        y = expectation(node * h, start)
        for j, slope in enumerate(slopes):
            y = y + h * row[j] * expectation((node - scheme.c[j]) * h, slope)
        slopes.append(bilinear(y, y) / 2)
    return y[0] - DATA


def predicted(scheme, h, r):
    def term(tree):
        weight = tree.alpha / tree.gamma * float(coefficient(tree, scheme))
        return weight * h**tree.order * differential(tree)[0]

    return sum(map(term, trees(r)))


@pytest.mark.parametrize("name", ["Euler", "RK(2;2/3)", "RK(3;1/2,1/4)", "RK4", "RK(5;7)"])
def test_the_error_tends_to_the_sum_over_trees(name):
    scheme = schemes[name]
    r = scheme.order + 1
    h = 0.0006 * scheme.order**2  # small, but with an error well above round-off
    coarse, fine = (step_error(scheme, step) / step**r for step in (2 * h, h))
    limit, leading = 2 * fine - coarse, predicted(scheme, 1, r)  # Richardson's extrapolation
    assert np.linalg.norm(limit - leading) < 0.02 * np.linalg.norm(leading)


@pytest.mark.parametrize("name", ["RK(2;1/2)", "RK(3;1/2,1/4)"])
@pytest.mark.parametrize("r", [4, 5, 6])
def test_the_remainder_after_order_r_has_order_r_plus_one(name, r):
    scheme = schemes[name]
    coarse, fine = (step_error(scheme, h) - predicted(scheme, h, r) for h in (0.02, 0.01))
    assert np.log2(np.linalg.norm(coarse) / np.linalg.norm(fine)) == pytest.approx(r + 1, abs=0.1)
