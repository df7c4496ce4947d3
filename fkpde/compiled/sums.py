"""A stage's weighted sum, and its product with P, in one sweep over memory."""

from __future__ import annotations

from functools import cache

from fkpde._types import Array
from fkpde.compiled.language import Int, Kernel, Memory, address, blocks, count, total
from fkpde.machine import share_out


class ScaledSum:
    """out[k, i, :] = ((Σ_j weights[j] terms[j] − less) outer[k, i] inner[k, :] + plus)[k, i, :].

    All arrays must be contiguous and real, and `out` must be none of the others.
    """

    def __init__(self, outer: Array, inner: Array, out: Array) -> None:
        self._arrays, self.out = (outer, inner), out
        self._fixed = *map(address, (outer, inner, out)), *outer.shape, inner.shape[1]

    def __call__(
        self, weights: Array, terms: Array, less: Array | None, plus: Array | None
    ) -> None:
        run = _kernel(less is not None, plus is not None).run

        def work(start: int, stop: int) -> None:
            extras = 0 if less is None else address(less), 0 if plus is None else address(plus)
            run(address(weights), len(weights), address(terms), *extras, *self._fixed, start, stop)

        share_out(work, self._arrays[0].shape[1], self.out.size)


@cache
def _kernel(subtracts: bool, adds: bool) -> Kernel:
    def kernel(
        weights: Memory,
        number: Int,
        terms: Memory,
        less: Memory,
        plus: Memory,
        outer: Memory,
        inner: Memory,
        out: Memory,
        fields: Int,
        rows: Int,
        length: Int,
        start: Int,
        stop: Int,
    ) -> None:
        size = fields * rows * length

        def store(k: Int, row: Int, column: Int) -> None:
            at = row * length + column
            y = total(number, lambda j: weights.repeated(j) * terms[j * size + at])
            y = y - less[at] if subtracts else y
            y = y * outer.repeated(row) * inner[k * length + column]
            out[at] = y + plus[at] if adds else y

        for k in count(fields):
            for row in count(k * rows + stop, k * rows + start):
                for column in blocks(length):
                    store(k, row, column)

    return Kernel(kernel)
