"""exponax's ETDRK4, in 64 bits and without dealiasing, as one compiled loop over the modes."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import exponax
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.settings import Job, Method, Setting
from benchmarks.solvers.box import LINEAR, Box
from benchmarks.workloads import Array, Workload

jax.config.update("jax_enable_x64", True)


class Reaction(exponax.nonlin_fun.BaseNonlinearFun):
    rates: Callable[[jax.Array], jax.Array]

    def __init__(self, box: Box, rates: Callable[[jax.Array], jax.Array]) -> None:
        super().__init__(box.workload.dimension, box.size)
        self.rates = rates

    def __call__(self, modes: jax.Array) -> jax.Array:
        return self.fft(self.rates(self.ifft(modes)))


def families(workload: Workload) -> list[list[Method]]:
    return [[Method("ETDRK4" + LINEAR, 4, 4), Method("ETDRK4", 4, 4)]]


def prepare(workload: Workload, setting: Setting) -> Job:
    march, seconds = _compiled(workload, replace(setting, steps=None))

    def run() -> tuple[Array, Array]:
        box = Box(workload, setting)
        return box.answer(np.asarray(march(box.data(), _symbol(box), setting.steps)))

    return Job(run, compile_seconds=seconds)


def _symbol(box: Box) -> Array:
    """Without the drift: exponax keeps only the real part of its ETDRK coefficients."""
    return box.symbol().real


@cache
def _compiled(workload: Workload, setting: Setting) -> tuple[Callable[..., jax.Array], float]:
    """The number of steps is an argument, so the coefficients are computed in each call."""
    box = Box(workload, setting)

    def rates(values: jax.Array) -> jax.Array:
        total = jnp.stack(workload.reaction(*(values + box.ramp if box.ramped else values)))
        total = total + box.push if workload.drift else total
        return total - box.shift * values if box.shifted else total

    def march(values: jax.Array, symbol: jax.Array, steps: jax.Array) -> jax.Array:
        reaction, flow = Reaction(box, rates), 1j * box.symbol().imag
        nonlinear = (lambda modes: reaction(modes) + flow * modes) if workload.drift else reaction
        stepper = exponax.etdrk.ETDRK4(workload.time / steps, symbol, nonlinear)
        modes = reaction.fft(values)
        return reaction.ifft(
            jax.lax.fori_loop(0, steps, lambda _, m: stepper.step_fourier(m), modes)
        )

    start = time.perf_counter()
    compiled = jax.jit(march).lower(box.data(), _symbol(box), 1).compile()
    compiled(box.data(), _symbol(box), 1).block_until_ready()
    return compiled, time.perf_counter() - start
