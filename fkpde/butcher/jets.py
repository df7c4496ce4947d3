"""Elementary coefficients of all reduced trees at once, with derivatives, for scheme design.

A jet is an array whose first axis holds a value, then its derivative in each unknown. With no
unknowns the same code gives just the values. The recursion is the one in `elementary`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray

from fkpde.butcher.tree import Tree, forests, trees

Array = NDArray[np.float64]
Indices = NDArray[np.intp]


def all_coefficients(a: Array, c: Array, r: int) -> Array:
    """The jet of A_i(Υ), indexed [jet, tree, stage], for Υ in `trees(r, reduced=True)`."""
    gaps = c[:, None, :] - c[:, :, None]  # [jet, j, i] holds c_i − c_j
    moments, powers = [a.transpose(0, 2, 1).copy()], [c]  # a_ij (c_i − c_j)^k and c_i^(k+1)
    for _ in range(1, r):
        moments.append(_product(np.multiply, moments[-1], gaps))
        powers.append(_product(np.multiply, powers[-1], c))

    coefficients = np.empty((len(c), len(_position(r)), c.shape[1]))
    products: list[Array] = []  # by a forest's order: the product of its trees' coefficients
    start = 0
    for order in range(1, r + 1):
        firsts, rests = _factors(order - 1, r)
        products.append(_forest_products(coefficients, firsts, rests, products))
        for k in range(order - 2):
            block = _product(np.matmul, products[order - 1 - k], moments[k])
            coefficients[:, start : start + block.shape[1]] = block
            start += block.shape[1]
        if order > 1:
            coefficients[:, start] = moments[order - 1].sum(axis=1) - powers[order - 1] / order
            start += 1
    return coefficients


def _product(times: Callable[[Array, Array], Array], u: Array, v: Array) -> Array:
    """Leibniz's rule."""
    result = times(u, v[0])
    if len(u) > 1:
        result[1:] += times(u[0], v[1:])
    return result


def _forest_products(
    coefficients: Array, firsts: Indices, rests: Indices, smaller: list[Array]
) -> Array:
    """A forest's product is its first tree's coefficient, times the product of the rest if any."""
    products = coefficients[:, firsts]
    if rests.size:
        # The rest of a forest leaves room for a first tree, whose order is at least 2.
        rest = np.concatenate(smaller[:-1], axis=1)[:, rests]
        products[:, : rests.size] = _product(np.multiply, products[:, : rests.size], rest)
    return products


@cache
def _position(r: int) -> dict[Tree, int]:
    return {tree: index for index, tree in enumerate(trees(r, reduced=True))}


@cache
def _factors(order: int, r: int) -> tuple[Indices, Indices]:
    """Where to find the first tree, and the rest, of each forest. Lone trees come last."""
    smaller = [forest for n in range(1, order) for forest in forests(n, True)]
    these = forests(order, True) if order else ()
    firsts = [_position(r)[forest[0]] for forest in these]
    rests = [smaller.index(forest[1:]) for forest in these if forest[1:]]
    return np.array(firsts, np.intp), np.array(rests, np.intp)
