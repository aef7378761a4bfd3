"""Whether a small map folds its attractor, seen from `step` alone."""

import numpy as np

from sparsefr.arrays import Array
from sparsefr.statistics import hyperbolicity
from sparsefr.stepping.stepper import Stepper

_APART = 1e-7  # of each unknown's spread
_LONG = 0.7  # a map's step, over that spread
_SCALING_STEPS = 64


def has_folds(stepper: Stepper, x: Array, steps: int) -> bool:
    """Follow a twin orbit, pulled back to a fixed distance after each step. Collective.

    A noisy solver throws the twin off at every step, and so shows no folds. That is right, since
    noise smooths an average.
    """
    orbit, twin = (stepper.segment(x.copy(), 1) for _ in range(2))
    visited = []
    for _ in range(_SCALING_STEPS):
        stepper.advance(orbit, 0)
        visited.append(orbit.x.copy())
    spread = np.std(visited, axis=0)
    if not stepper.group.max(float((np.diff(visited, axis=0).std(axis=0) > _LONG * spread).any())):
        return False  # a flow without its dt, which slows down and speeds up without folding
    scale, gap, growth = _APART * spread + 1e-300, np.empty_like(x), []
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
