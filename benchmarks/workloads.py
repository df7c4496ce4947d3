"""The six problems, written once for every solver.

Reactions use only sums and products, so that NumPy and JAX do the same arithmetic.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

import fkpde

Array = NDArray[np.float64]
Fields = Callable[..., tuple[Any, ...]]


@dataclass(frozen=True)
class Workload:
    """∂ₜu + drift ∂ₓu = diffusion Δu + reaction, with the same window on every axis."""

    name: str
    dimension: int
    window: tuple[float, float]
    time: float
    diffusion: tuple[float, ...]
    reaction: Fields  # its arguments name the fields
    linear: tuple[float, ...]  # the reaction's linear part, which a peer may integrate exactly
    initial: Fields | None = None  # of the axes, on a periodic box
    exact: Fields | None = None  # of t and the axes, on the whole space
    drift: tuple[float, ...] | None = None

    @property
    def periodic(self) -> bool:
        return self.exact is None

    @property
    def length(self) -> float:
        return self.window[1] - self.window[0]

    @property
    def fields(self) -> list[str]:
        return list(inspect.signature(self.reaction).parameters)

    @property
    def axes(self) -> str:
        return "xyz"[: self.dimension]

    def data(self, *x: Array) -> tuple[Any, ...]:
        return self.initial(*x) if self.periodic else self.exact(0.0, *x)

    def sample(self, function: Fields, line: Array) -> Array:
        """A function of the axes on the lattice that has `line` along each, fields first."""
        values = np.empty((len(self.diffusion), *[len(line)] * self.dimension))
        mesh = np.meshgrid(*[line] * self.dimension, indexing="ij", sparse=True)
        for k, field in enumerate(function(*mesh)):
            values[k] = field
        return values

    def problem(self) -> fkpde.Problem:
        def by_field(values: Any) -> dict[str, Any]:
            return dict(zip(self.fields, values, strict=True))

        def datum(k: int) -> Callable[..., Any]:
            return lambda x, y=None, z=None: self.data(*(x, y, z)[: self.dimension])[k]

        axis = fkpde.Periodic(*self.window) if self.periodic else self.window
        return fkpde.Problem(
            domain=dict.fromkeys(self.axes, axis),
            time=self.time,
            diffusion=by_field(self.diffusion),
            drift=self.drift and by_field(self.drift),
            reaction=self.reaction,
            initial=by_field(map(datum, range(len(self.diffusion)))),
        )


def cdr_reaction(u1: Any, u2: Any, u3: Any) -> tuple[Any, ...]:
    """That of problems/cdr.py, with s = k = 1."""
    w = 1 - 2 * u1
    return (
        (0.5 * w - 0.8) * u3,
        (0.7 * (1 - 4 * u2 + 2 * u3) - 0.6 * w) * u3,
        (0.4 * w - 0.9 * (w * w + 2 * u3)) * u3,
    )


def cdr_wave(t: float, x: Array) -> tuple[Array, ...]:
    front = expit(t - x)
    pulse = front * expit(x - t)
    return front, pulse, -pulse


def gray_scott_reaction(u: Any, v: Any) -> tuple[Any, ...]:
    growth = u * v * v
    return 0.04 * (1 - u) - growth, growth - 0.1 * v


def ripples(x: Array, y: Array) -> Array:
    return 0.3 * np.sin(x) * np.cos(y) + 0.2 * np.cos(3 * x + 2 * y) + 0.05


_ALL = [
    Workload(
        name="cdr",
        dimension=1,
        window=(-10, 10),
        time=1.0,
        diffusion=(0.5, 0.7, 0.9),
        drift=(0.2, 0.4, 0.6),
        reaction=cdr_reaction,
        linear=(0, 0, -0.5),
        exact=cdr_wave,
    ),
    Workload(
        name="fisher_50",
        dimension=1,
        window=(-20, 120),
        time=50.0,
        diffusion=(1.0,),
        reaction=lambda u: (u * (1 - u),),
        linear=(1,),
        exact=lambda t, x: (expit((5 / 6**0.5 * t - x) / 6**0.5) ** 2,),
    ),
    Workload(
        name="nagumo_2d",
        dimension=2,
        window=(-10, 10),
        time=5.0,
        diffusion=(1.0,),
        reaction=lambda u: (u * (1 - u) * (u - 0.25),),
        linear=(-0.25,),
        exact=lambda t, x, y: (expit((t / 8**0.5 - 0.6 * x - 0.8 * y) / 2**0.5),),
    ),
    Workload(
        name="allen_cahn_2d",
        dimension=2,
        window=(0, 2 * np.pi),
        time=5.0,
        diffusion=(0.01,),
        reaction=lambda u: (u - u * u * u,),
        linear=(1,),
        initial=lambda x, y: (ripples(x, y),),
    ),
    Workload(
        name="gray_scott_2d",
        dimension=2,
        window=(-1, 1),
        time=200.0,
        diffusion=(8e-5, 4e-5),
        reaction=gray_scott_reaction,
        linear=(-0.04, -0.1),
        initial=lambda x, y: (1.0, 0.5 * np.exp(-80 * (x * x + y * y))),
    ),
    Workload(
        name="allen_cahn_3d",
        dimension=3,
        window=(0, 2 * np.pi),
        time=2.0,
        diffusion=(0.05,),
        reaction=lambda u: (u - u * u * u,),
        linear=(1,),
        initial=lambda x, y, z: (ripples(x, y) + 0.2 * np.sin(x + z),),
    ),
]
WORKLOADS = {workload.name: workload for workload in _ALL}
