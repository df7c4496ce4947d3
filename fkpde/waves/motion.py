"""Recognising a front from one stored time to the next, and taking its speed."""

from __future__ import annotations

import numpy as np

from fkpde._types import Array
from fkpde.waves.stored import nearest_image

#: The most stored times that one speed is taken from. More would only amplify the errors.
STENCIL = 9


class Tracker:
    """Follows one of several fronts, by expecting it to keep its speed."""

    def __init__(self, window: float, period: float | None) -> None:
        self.window, self.period = window, period
        self.time, self.position, self.speed = np.nan, np.nan, 0.0
        self.others = np.empty(0)  # where the other fronts were at `time`
        self.gone = False

    def start(self, t: float, places: Array, chosen: int) -> None:
        self.time, self.position, self.others = t, places[chosen], np.delete(places, chosen)

    def find(self, t: float, places: Array) -> int | None:
        """Which of `places` is the front now? None if it has died or left the window."""
        if not len(places):  # with no other to mistake it for, it may come back
            self.gone, self.speed, self.others = False, 0.0, places
            return None
        shift = self.speed * (t - self.time)
        misses = abs(nearest_image(places - self.position - shift, self.period))
        best = int(np.argmin(misses))
        rivals = abs(nearest_image(places[best] - self.others - shift, self.period))
        # A slow front cannot leap the window: it has left, and the next has come in.
        leaps = 0 < 4 * abs(shift) < self.window < 2 * misses[best] and not self.period
        self.gone = self.gone or leaps or bool((rivals < misses[best]).any())
        if self.gone:
            return None
        self.others = np.delete(places, best)
        return best

    def move(self, t: float, place: float) -> float:
        """Note where the front is exactly, and return that with its laps of a ring counted."""
        expected = self.position + self.speed * (t - self.time)
        laps = round((expected - place) / self.period) if self.period else 0
        position = place + laps * (self.period or 0.0)
        if t > self.time:
            self.speed = (position - self.position) / (t - self.time)
        self.time, self.position = t, position
        return position


def speeds(t: Array, position: Array) -> Array:
    """d(position)/dt, within each unbroken run of two or more positions."""
    result = np.full(len(t), np.nan)
    edges = np.flatnonzero(np.diff(np.isfinite(position), prepend=False, append=False))
    for first, end in edges.reshape(-1, 2):
        for n in range(first, end) if end - first > 1 else ():
            near = np.arange(max(first, n - STENCIL), min(end, n + STENCIL))
            near = near[np.argsort(abs(t[near] - t[n]), kind="stable")[:STENCIL]]
            result[n] = _derivative(t[near] - t[n], position[near])
    return result


def _derivative(t: Array, x: Array) -> float:
    """x′ at t[0] = 0, from Newton's series x′ = Σₖ x[t₀, …, tₖ] (−t₁) ⋯ (−tₖ₋₁).

    The series is cut where its terms are smallest. So the order is high where the motion is
    smooth, and falls next to a sudden start, which would make a fixed wide stencil ring.
    """
    unit, terms, product = abs(t[1]), [], 1.0
    t, differences = t / unit, x / unit
    for k in range(1, len(t)):
        differences = np.diff(differences) / (t[k:] - t[:-k])
        terms.append(differences[0] * product)
        product *= -t[k]
    sizes = np.abs(terms)
    # Two terms are judged together, since one alone can vanish by symmetry.
    cut = int(np.argmin(sizes[:-1] + sizes[1:])) + 1 if len(terms) > 1 else 1
    return float(sum(terms if cut >= len(terms) - 1 else terms[:cut]))
