"""Design a scheme of order 6, one more than the paper reaches. Does it show that order?"""

import numpy as np

import fkpde
from fkpde import butcher

scheme = butcher.design(order=6, stages=9, starts=2, name="my scheme")
print(butcher.describe(scheme))


def wave(t, x):
    """A travelling wave of Fisher's equation, found by Ablowitz and Zeppetella."""
    return (1 + np.exp(x / np.sqrt(6) - 5 * t / 6)) ** -2


problem = fkpde.Problem(
    domain={"x": (-10, 20)},
    time=5,
    diffusion=1.0,
    reaction=lambda u: u * (1 - u),
    initial=lambda x: wave(0, x),
)

print("\nsteps  error")
counts, errors = [8, 12, 16, 24], []
for steps in counts:
    ds = fkpde.solve(problem, scheme=scheme, steps=steps, spacing=0.25, times=2)
    errors.append(float(abs(ds.u - wave(ds.t, ds.x)).max()))
    print(f"{steps:5}  {errors[-1]:.2e}")

slope = np.polyfit(np.log(counts), np.log(errors), 1)[0]
print(f"\nobserved order: {-slope:.2f}")
