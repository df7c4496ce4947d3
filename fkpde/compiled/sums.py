"""A stage's weighted sum, and its product with P, in one sweep over memory."""

from __future__ import annotations

from functools import cache

from fkpde._types import Array
from fkpde.compiled.language import Int, Kernel, Memory, address, blocks, count, total
from fkpde.machine import share_out


def scaled_sum(
    weights: Array,
    terms: Array,
    less: Array | None,
    outer: Array,
    inner: Array,
    plus: Array | None,
    out: Array,
) -> None:
    """out[k, i, :] = (Σ_j weights[j] terms[j] − less)[k, i, :] outer[k, i] inner[k, :] + plus.

    All arrays must be contiguous and real, and `out` must be none of the others.
    """
    kernel, (fields, rows) = _kernel(less is not None, plus is not None), outer.shape

    def work(start: int, stop: int) -> None:
        arrays = weights, terms, less, outer, inner, plus, out
        addresses = [0 if array is None else address(array) for array in arrays]
        kernel.run(*addresses, len(weights), fields, rows, inner.shape[1], start, stop)

    share_out(work, rows, out.size)


@cache
def _kernel(subtracts: bool, adds: bool) -> Kernel:
    def kernel(
        weights: Memory,
        terms: Memory,
        less: Memory,
        outer: Memory,
        inner: Memory,
        plus: Memory,
        out: Memory,
        number: Int,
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
