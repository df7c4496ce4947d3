"""The periodic box on which every Fourier peer works."""

import math
from functools import partial

import numpy as np
import scipy.fft
from scipy.special import erfc

from benchmarks.settings import Setting
from benchmarks.workloads import Array, Workload

#: The suffix of a method that integrates the reaction's linear part exactly.
LINEAR = "+linear"
#: The width in cells over which the two ends of an open axis are blended.
SEAM = 2.0


class Box:
    """A periodic workload as it is, or an open one with a margin and its ends joined.

    On a line, a ramp between the two far values is taken off first, so that the ends already
    meet and the margin can be thin. The unknown is then u − ramp.
    """

    def __init__(self, workload: Workload, setting: Setting) -> None:
        self.workload, self.spacing = workload, workload.length / setting.cells
        self.size = size(workload, setting)
        below = (self.size - setting.cells) // 2
        self.line = workload.window[0] + self.spacing * (np.arange(self.size) - below)
        self.extent = self.size * self.spacing
        self.ramped = workload.dimension == 1 and not workload.periodic
        self.jump = np.zeros((len(workload.diffusion), 1))
        if self.ramped:
            self.jump = np.diff(workload.sample(workload.data, self.line[0] + [0, self.extent]))
        self.ramp = self.jump / self.extent * (self.line - self.line[0])
        self.push = -self._by_field(workload.drift) * self.jump / self.extent if self.ramped else 0
        self.shift = self._by_field(workload.linear if LINEAR in setting.method else None)
        self.shifted = bool(self.shift.any())
        if workload.dimension == 1:
            self.forward, self.backward = np.fft.rfft, partial(np.fft.irfft, n=self.size)
        else:
            axes = tuple(range(1, workload.dimension + 1))
            self.forward = partial(scipy.fft.rfftn, axes=axes)
            self.backward = partial(scipy.fft.irfftn, s=[self.size] * len(axes), axes=axes)

    def data(self) -> Array:
        workload = self.workload
        if workload.periodic or self.ramped:
            values = workload.sample(workload.data, self.line)
            return values - self.ramp if self.ramped else values
        extra = min(math.ceil(6 * SEAM), self.size // 2)
        index = np.arange(-extra, self.size + extra)
        values = workload.sample(workload.data, self.line[0] + self.spacing * index)
        weight = (erfc((index - self.size) / SEAM) - erfc(index / SEAM)) / 2
        for _ in workload.axes:  # fold the overhang of each axis in turn back into the box
            values = np.moveaxis(values, 1, -1) * weight
            values[..., extra : 2 * extra] += values[..., -extra:]
            values[..., -2 * extra : -extra] += values[..., :extra]
            values = values[..., extra:-extra]
        return np.ascontiguousarray(values)

    def symbol(self) -> Array:
        """Of the linear operator, for each field and mode."""
        workload, scale = self.workload, 2 * np.pi / self.spacing
        lines = [np.fft.fftfreq(self.size)] * (workload.dimension - 1)
        waves = np.meshgrid(*lines, np.fft.rfftfreq(self.size), indexing="ij", sparse=True)
        values = self.shift - self._by_field(workload.diffusion) * sum(
            (scale * k) ** 2 for k in waves
        )
        if workload.drift:
            return values - 1j * scale * waves[0] * self._by_field(workload.drift)
        return values

    def reaction(self, values: Array) -> Array:
        """Whatever `symbol` leaves out."""
        rates = self.workload.reaction(*(values + self.ramp if self.ramped else values))
        total = rates[0][None] if len(rates) == 1 else np.array(rates)
        if self.workload.drift:
            total += self.push
        if self.shifted:
            total -= self.shift * values
        return total

    def answer(self, values: Array) -> tuple[Array, Array]:
        return self.line, values + self.ramp if self.ramped else values

    def _by_field(self, numbers: tuple[float, ...] | None) -> Array:
        numbers = numbers or (0,) * len(self.workload.diffusion)
        return np.reshape(numbers, (-1, *[1] * self.workload.dimension)).astype(float)


def size(workload: Workload, setting: Setting) -> int:
    if workload.periodic:
        return setting.cells
    margin = setting.width(workload) / workload.length * setting.cells
    return scipy.fft.next_fast_len(setting.cells + 2 + math.ceil(2 * margin), real=True)
