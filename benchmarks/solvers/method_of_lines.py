"""SciPy's integrators, on order-8 differences or a Fourier right-hand side."""

import math
import signal
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.integrate
from scipy.ndimage import correlate1d

from benchmarks.settings import Job, Method, Setting
from benchmarks.solvers.box import Box
from benchmarks.workloads import Array, Workload

Rate = Callable[[float, Array], Array]

FIRST = np.array([3, -32, 168, -672, 0, 672, -168, 32, -3]) / 840
SECOND = np.array([-9, 128, -1008, 8064, -14350, 8064, -1008, 128, -9]) / 5040
REACH = 4
#: The suffix of a method whose error control is purely relative, which keeps a front's tail.
RELATIVE = "+relative"


def families(workload: Workload) -> list[list[Method]]:
    """Implicit integrators are offered only on a line, where the Jacobian is banded."""
    explicit = ["DOP853", "RK45", "VODE-Adams"]
    stiff = ["LSODA", "VODE-BDF"] if workload.dimension == 1 else []
    names = [*stiff, *explicit]
    if workload.name == "fisher_50":
        names = [name + RELATIVE for name in names] + names
    fourier = [Method(f"Fourier {name}", 8, 1, True) for name in explicit]
    differences = [Method(f"FD8 {name}", 8, 1, True, space_order=8) for name in names]
    return [fourier, differences] if workload.periodic else [differences, fourier]


def prepare(workload: Workload, setting: Setting) -> Job:
    solve = _fourier if setting.method.startswith("Fourier") else _differences
    return Job(lambda: solve(workload, setting))


def integrate(
    rate: Rate, start: Array, time: float, setting: Setting, band: int = 0, **options: Any
) -> Array:
    """By the integrator that the method's name ends in. Only the end is kept."""
    name = setting.method.split()[-1].removesuffix(RELATIVE)
    rtol = max(setting.tol, 2.3e-14)  # SciPy accepts no less
    options.update(rtol=rtol, atol=1e-100 if RELATIVE in setting.method else setting.tol)
    if name == "LSODA":  # odeint stays in compiled code between steps, unlike solve_ivp
        options.update(tfirst=True, ml=band, mu=band, mxstep=10**7)
        return scipy.integrate.odeint(rate, start, [0, time], **options)[-1]
    if name.startswith("VODE"):
        options.update({"method": "bdf", "lband": band, "uband": band} if "BDF" in name else {})
        return _vode(rate, start, time, options)
    stepper = getattr(scipy.integrate, name)(rate, 0.0, start, time, **options)
    while stepper.status == "running":
        stepper.step()
    return stepper.y


def _vode(rate: Rate, start: Array, time: float, options: dict[str, Any]) -> Array:
    """VODE carries on after an exception, so a time limit is held back and it coasts to the end."""
    held: list[BaseException] = []

    def hold(*args: Any) -> None:
        try:
            alarm(*args)
        except BaseException as stop:
            held.append(stop)

    vode = scipy.integrate.ode(lambda t, y: np.zeros_like(y) if held else rate(t, y))
    vode.set_integrator("vode", nsteps=10**6, **options).set_initial_value(start)
    alarm = signal.signal(signal.SIGALRM, hold)
    try:
        end = vode.integrate(time)
    finally:
        signal.signal(signal.SIGALRM, alarm)
    if held:
        raise held[0]
    return end


def fourier_rate(box: Box, shape: tuple[int, ...]) -> Rate:
    symbol = box.symbol()

    def rate(t: float, flat: Array) -> Array:
        values = flat.reshape(shape)
        return (box.backward(symbol * box.forward(values)) + box.reaction(values)).ravel()

    return rate


def _fourier(workload: Workload, setting: Setting) -> tuple[Array, Array]:
    box = Box(workload, setting)
    start = box.data()
    end = integrate(fourier_rate(box, start.shape), start.ravel(), workload.time, setting)
    return box.answer(end.reshape(start.shape))


def _differences(workload: Workload, setting: Setting) -> tuple[Array, Array]:
    spacing = workload.length / setting.cells
    extra = 0 if workload.periodic else math.ceil(setting.width(workload) / spacing)
    index = np.arange(-extra, setting.cells + extra + (not workload.periodic))
    line = workload.window[0] + spacing * index
    start = workload.sample(workload.data, line)
    # On a line the fields are interleaved, which keeps the Jacobian banded.
    order = "F" if workload.dimension == 1 else "C"
    rate = _difference_rate(workload, spacing, start.shape, order)
    end = integrate(rate, start.ravel(order), workload.time, setting, REACH * len(start))
    return line, end.reshape(start.shape, order=order)


def _difference_rate(
    workload: Workload, spacing: float, shape: tuple[int, ...], order: str
) -> Rate:
    mode = "wrap" if workload.periodic else "nearest"
    drift = workload.drift or [0] * shape[0]
    stencils = [
        a / spacing**2 * SECOND - b / spacing * FIRST
        for a, b in zip(workload.diffusion, drift, strict=True)
    ]

    def rate(t: float, flat: Array) -> Array:
        values = flat.reshape(shape, order=order)
        rates = workload.reaction(*values)
        for total, field, stencil in zip(rates, values, stencils, strict=True):
            for axis in range(field.ndim):
                total += correlate1d(field, stencil, axis, mode=mode)
        return rates[0].ravel() if len(rates) == 1 else np.array(rates).ravel(order)

    return rate
