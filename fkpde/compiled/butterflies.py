"""One stage of an FFT in place, on a line whose entries are vectors of complex numbers."""

from __future__ import annotations

import cmath
import math
from functools import cache, reduce
from operator import add

import numpy as np

from fkpde._types import Array
from fkpde.compiled.language import WIDTH, Int, Kernel, Memory, Vector, count

#: The longest transform that is done in registers: half as many as the machine has.
LONGEST = 2 * WIDTH


def stages(size: int) -> tuple[list[tuple[Kernel, int, Array]], Array]:
    """Each stage's kernel, span and twiddle factors; and where each frequency ends up."""
    radices, span, result = _radices(size), size, []
    for radix in radices:
        span //= radix
        angles = -2 * np.pi / (span * radix) * np.outer(np.arange(span), np.arange(radix))
        twiddles = np.stack([np.cos(angles), -np.sin(angles), np.sin(angles)], axis=-1)
        result.append((_stage(radix, span > 1), span, twiddles))
    return result, np.arange(size).reshape(radices).T.ravel()


@cache
def _radices(size: int) -> tuple[int, ...]:
    """The fewest factors, and the most even."""
    if size <= LONGEST:
        return (size,)
    ways = [(r, *_radices(size // r)) for r in range(LONGEST, 1, -1) if size % r == 0]
    return min(ways, key=lambda way: (len(way), sum(way)))


@cache
def _stage(radix: int, twiddled: bool) -> Kernel:
    def stage(
        source: Memory, stride: Int, line: Memory, size: Int, span: Int, twiddles: Memory
    ) -> None:
        for block in count(size, step=span * radix):
            for j in count(span):
                old, new = source + (block + j) * stride, line + (block + j) * WIDTH
                inputs = [old[span * stride * n] for n in range(radix)]
                for n in range(radix if twiddled else 0):
                    old.prefetch(span * stride * n + 2 * WIDTH)
                factors = twiddles + j * (3 * radix)
                for k, z in enumerate(_dft(inputs)):
                    if k and twiddled:
                        cosine, sines = factors.repeated(3 * k), factors.repeated(3 * k + 1, 2)
                        z = z * cosine + z.swapped() * sines
                    new[span * (WIDTH * k)] = z

    return Kernel(stage)


def _dft(x: list[Vector]) -> list[Vector]:
    """X_k = Σ_j x_j exp(−2πi jk/n), as straight-line code."""
    n = len(x)
    if n == 2:
        return [x[0] + x[1], x[0] - x[1]]
    prime = next(p for p in range(2, n + 1) if n % p == 0)
    if prime == n:
        return _dft_of_odd_prime(x)
    a = math.gcd(n, prime**n)
    if a < n:  # Good and Thomas: factors with nothing in common need no twiddles
        b = n // a
        rows = [_dft([x[(b * i + a * j) % n] for i in range(a)]) for j in range(b)]
        columns = [_dft(list(column)) for column in zip(*rows, strict=True)]
        return [columns[k % a][k % b] for k in range(n)]
    b = math.isqrt(n)  # Cooley and Tukey, for n = 4, 8, 9 or 16
    rows = [[z * _root(j * k, n) for k, z in enumerate(_dft(x[j::b]))] for j in range(b)]
    columns = [_dft(list(column)) for column in zip(*rows, strict=True)]
    return [column[k] for k in range(b) for column in columns]


def _dft_of_odd_prime(x: list[Vector]) -> list[Vector]:
    """X_k and X_(n−k) share their cosine part and their sine part."""
    n, half = len(x), range(1, len(x) // 2 + 1)
    sums, differences = {j: x[j] + x[-j] for j in half}, {j: x[j] - x[-j] for j in half}
    result = [reduce(add, sums.values(), x[0])] * n
    for k in half:
        even = reduce(add, (sums[j] * _root(j * k, n).real for j in half), x[0])
        odd = reduce(add, (differences[j] * (1j * _root(j * k, n).imag) for j in half))
        result[k], result[-k] = even + odd, even - odd
    return result


def _root(k: int, n: int) -> complex:
    """exp(−2πi k/n), exactly at the quarter turns."""
    quarters, rest = divmod(4 * (k % n), n)
    return cmath.exp(-2j * math.pi * (k % n) / n) if rest else [1, -1j, -1, 1j][quarters]
