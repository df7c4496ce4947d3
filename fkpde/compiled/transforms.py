"""The orthonormal Hartley and cosine transforms, of WIDTH lines at once.

Two real lines x and y are read as one complex line z = x + iy. Either transform T is real and
linear, so T z = T x + i T y, and the lines never have to be told apart. T z is an FFT with a *mix*
after it, and perhaps one before: entry k of a mix of z is α_k z[p_k] + β_k z[q_k].
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from fkpde._types import Array
from fkpde.compiled import butterflies
from fkpde.compiled.language import (
    WIDTH,
    Int,
    Kernel,
    Memory,
    address,
    aligned,
    blocks,
    call,
    count,
)
from fkpde.machine import share_out, threads


class Transform:
    def __init__(self, kinds: Mapping[int, str]) -> None:
        """`kinds` maps axes, counted from the end, to "hartley", "cosine" or "inverse cosine"."""
        # The last axis goes first, since only along it is it unsafe to work in place.
        self._kinds = sorted(kinds.items(), reverse=True)
        self._sweeps: dict[tuple[int, ...], list[_Sweep]] = {}

    def __call__(self, values: Array) -> Array:
        shape, values = values.shape, np.ascontiguousarray(values, float)
        if shape not in self._sweeps:
            self._sweeps[shape] = [_Sweep(shape, axis, kind) for axis, kind in self._kinds]
        result = aligned(shape)
        source, target, alone = address(values), address(result), threads(values.size) == 1
        for sweep in self._sweeps[shape]:
            if alone:
                sweep.run(source, target, *sweep.whole)
            else:
                share_out(
                    partial(sweep.part, values, result), sweep.parts, values.size, sweep.least
                )
            values, source = result, target
        return result


class _Sweep:
    """The transform along one axis. It is shared out by rows, by sheets or by columns."""

    def __init__(self, shape: tuple[int, ...], axis: int, kind: str) -> None:
        size, outer = shape[axis], math.prod(shape[:axis])
        inner = math.prod(shape) // (outer * size)
        self._plan, self._tables = _plan(size, kind)
        self._scratch = aligned((2, size, WIDTH))
        self._fixed = size, address(self._plan)
        self.run = (_rows() if axis == -1 else _columns()).run
        self._counts: Callable[[int], tuple[int, ...]]
        if axis == -1:
            self.parts, self.least, self._bytes = outer, WIDTH, 8 * size
            self._counts = lambda rows: (rows,)
        elif outer > inner // WIDTH:
            self.parts, self.least, self._bytes = outer, 1, 8 * size * inner
            self._counts = lambda sheets: (sheets, inner, inner)
        else:
            self.parts, self.least, self._bytes = inner, WIDTH, 8
            self._counts = lambda columns: (outer, columns, inner)
        self.whole = *self._fixed, address(self._scratch), *self._counts(self.parts)

    def part(self, values: Array, result: Array, start: int, stop: int) -> None:
        scratch = aligned(self._scratch.shape)
        source, target = (address(array) + start * self._bytes for array in (values, result))
        self.run(source, target, *self._fixed, address(scratch), *self._counts(stop - start))


@lru_cache(maxsize=64)
def _plan(size: int, kind: str) -> tuple[Array, list[Array]]:
    """The number of steps, and each one's kernel, span and table; and the tables, to keep them."""
    steps, place = butterflies.stages(size)
    k = np.arange(size)
    # Makhoul: the cosine transform is an FFT of the even entries, then the odd ones backwards.
    order = np.concatenate([k[::2], k[1::2][::-1]])
    turn = np.exp(-0.5j * np.pi * k / size) / np.sqrt(np.where(k, 2 * size, 4 * size))
    if kind == "hartley":
        half = (1 + 1j) / (2 * math.sqrt(size))
        after = _mix(half, place, half.conjugate(), place[-k])
    elif kind == "cosine":
        steps.insert(0, (_mixing(), WIDTH, _mix(1, order, 0, order)))
        after = _mix(turn, place, turn.conj(), place[-k])
    else:  # the transpose of the above
        steps.insert(0, (_mixing(), WIDTH, _mix(turn, k, turn[-k].conj(), -k % size)))
        after = _mix(1, place[np.argsort(order)], 0, place[np.argsort(order)])
    steps.append((_mixing(), 0, after))
    entries = [n for kernel, span, table in steps for n in (kernel.address, span, address(table))]
    return np.array([len(steps), *entries], np.int64), [table for *_, table in steps]


def _mix(alpha: Any, p: Array, beta: Any, q: Array) -> Array:
    table = np.empty((len(p), 8))
    table.view(np.int64)[:, :2] = np.transpose([p, q])
    parts = alpha.real, beta.real, alpha.imag, -alpha.imag, beta.imag, -beta.imag
    for column, part in enumerate(parts, start=2):
        table[:, column] = part
    return table


@cache
def _mixing() -> Kernel:
    def mix(
        source: Memory, stride: Int, target: Memory, size: Int, gap: Int, table: Memory
    ) -> None:
        for k in count(size):
            row = table + k * 8
            first, second = (source[row.integer(n) * stride] for n in (0, 1))
            source.prefetch(k * stride + 2 * WIDTH)
            target.prefetch(k * gap + 2 * WIDTH)
            turned = (first * row.repeated(4, 2) + second * row.repeated(6, 2)).swapped()
            target[k * gap] = turned + first * row.repeated(2) + second * row.repeated(3)

    return Kernel(mix)


def _begin(source: Memory, stride: Int, line: Memory, size: Int, plan: Memory) -> None:
    """All steps but the last: from the source into the line, and then within it."""

    def run(step: Memory, source: Memory, stride: Int) -> None:
        call(step.integer(1), source, stride, line, size, step.integer(2), step.integer(3))

    run(plan, source, stride)
    for n in count(plan.integer(0) - 1, start=1):
        run(plan + n * 3, line, Int(WIDTH))


def _finish(line: Memory, target: Memory, stride: Int, size: Int, plan: Memory) -> None:
    step = plan + (plan.integer(0) - 1) * 3
    call(step.integer(1), line, Int(WIDTH), target, size, stride, step.integer(3))


@cache
def _columns() -> Kernel:
    def columns(
        source: Memory,
        target: Memory,
        size: Int,
        plan: Memory,
        line: Memory,
        sheets: Int,
        width: Int,
        stride: Int,
    ) -> None:
        last, held = width - WIDTH, line + size * WIDTH
        for start in count(sheets * size * stride, step=size * stride):
            # The last columns may overlap those before, so they are read first and written last.
            _begin(source + start + last, stride, held, size, plan)
            for column in count(start + last, start, WIDTH):
                _begin(source + column, stride, line, size, plan)
                _finish(line, target + column, stride, size, plan)
            _finish(held, target + start + last, stride, size, plan)

    return Kernel(columns)


@cache
def _rows() -> Kernel:
    def rows(source: Memory, target: Memory, size: Int, plan: Memory, line: Memory, n: Int) -> None:
        upright, width = line + size * WIDTH, Int(WIDTH)
        for row in blocks(n):
            start = row * size
            for j in blocks(size):
                _transpose(source + start + j, size, upright + j * WIDTH, width)
            _begin(upright, width, line, size, plan)
            _finish(line, upright, width, size, plan)
            for j in blocks(size):
                _transpose(upright + j * WIDTH, width, target + start + j, size)

    return Kernel(rows)


def _transpose(source: Memory, stride: Int, target: Memory, gap: Int) -> None:
    """A square of WIDTH vectors, by exchanging its off-diagonal blocks of side 1, 2, 4, ..."""
    rows = [source[stride * i] for i in range(WIDTH)]
    for side in (1, 2, 4)[: WIDTH.bit_length() - 1]:
        upper = [WIDTH + j - side if j & side else j for j in range(WIDTH)]
        lower = [place + side for place in upper]
        rows = [
            rows[i & ~side].shuffled(rows[i | side], lower if i & side else upper)
            for i in range(WIDTH)
        ]
    for i, row in enumerate(rows):
        target[gap * i] = row
