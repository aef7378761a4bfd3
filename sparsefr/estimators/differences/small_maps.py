"""Two troubles of chaotic maps with few unknowns, seen from `step` alone."""

from typing import NamedTuple

import numpy as np

from sparsefr.arrays import Array
from sparsefr.statistics import hyperbolicity
from sparsefr.stepping import probing
from sparsefr.stepping.stepper import Stepper

_APART = 1e-7  # of each unknown's spread
_LONG = 0.7  # a map's step, over that spread
_SCALING_STEPS = 64
_COARSE = 1e-11  # rounding that leaves so few states that an orbit soon repeats itself


class Troubles(NamedTuple):
    has_folds: bool = False  # so its averages are likely to be rough
    rounding: float = 0.0  # relative; if not zero, its orbits fall into short cycles


def troubles_of(stepper: Stepper, x: Array, steps: int) -> Troubles:
    """Collective."""
    orbit, visited = stepper.segment(x.copy(), 1), []
    for _ in range(_SCALING_STEPS):
        stepper.advance(orbit, 0)
        visited.append(orbit.x.copy())
    spread, sizes = np.std(visited, axis=0), np.abs(visited).max(axis=0)
    is_long = np.diff(visited, axis=0).std(axis=0) > _LONG * spread + 1e-4 * sizes
    if not stepper.group.max(float(is_long.any())):
        return Troubles()  # it is steady, or a flow without its dt

    def after(h: float) -> Array:
        stepper.advance(segment := stepper.segment(orbit.x + h * spread, 1), 0)
        return segment.x

    if not stepper.group.max(float((after(0.0) != after(0.0)).any())):
        noise = probing.relative_noise(probing.noise_along(after, stepper.group.max), sizes)
        if (noise := stepper.group.max(noise)) > _COARSE:
            return Troubles(rounding=noise)
    return Troubles(_has_folds(stepper, orbit.x, _APART * spread + 1e-300, steps))


def _has_folds(stepper: Stepper, x: Array, scale: Array, steps: int) -> bool:
    """Follow a twin orbit, pulled back to a fixed distance after each step.

    A noisy solver throws the twin off at every step, and so shows no folds. That is right, since
    noise smooths an average.
    """
    orbit, twin = (stepper.segment(x.copy(), 1) for _ in range(2))
    gap, growth = np.empty_like(x), []
    stepper.randomize(gap, 5)
    for _ in range(steps):
        twin.x[:] = orbit.x + scale * gap
        stepper.advance(orbit, 0)
        stepper.advance(twin, 0)
        gap = (twin.x - orbit.x) / scale
        if not 0 < (length := np.sqrt(stepper.group.sum(np.array([gap @ gap]))[0])) < np.inf:
            return False  # the solver rounds the distance away
        gap /= length
        growth.append(np.log(length))
    return hyperbolicity.has_deep_setbacks(np.array(growth))
