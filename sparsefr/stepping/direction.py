"""A flow's direction, as its own steps show it.

The steps of a scheme follow dx/dt only to its order, and the direction that they leave neutral is
that of their own orbit. On a cycle of an implicit scheme, the two differ enough to spoil a slope.
"""

from functools import cache
from math import comb

import numpy as np

from sparsefr.arrays import Array
from sparsefr.parallel.timing import STEPS
from sparsefr.stepping.stepper import Stepper

_REACH = 8  # steps on each side


def velocity_after(stepper: Stepper, x: Array, steps: int) -> Array:
    """At the state that x reaches in so many steps, by a central difference. Collective.

    A difference of later steps alone would fail wherever the orbit turns sharply.
    """
    behind, x = min(steps, _REACH), x.copy()
    if steps > behind:
        stepper.advance(stepper.segment(x, steps - behind), 0)
    total, before = np.zeros_like(x), STEPS.count
    for weight in (weights := _weights(behind, min(behind + 2, _REACH))):
        earlier, x = x, stepper.call(x.shape, "step", x)
        total += weight * stepper.difference(x, earlier)
    STEPS.note(len(weights), before)
    return total / (stepper.system.dt or 1.0)


@cache
def _weights(behind: int, ahead: int) -> Array:
    """On the change in each step: the slope at 0 of the polynomial through all the states."""
    places, order = np.arange(-behind, ahead + 1), behind + ahead
    ratios = np.array([comb(order, n) for n in range(order + 1)]) / comb(order, behind)
    on_states = -((-1.0) ** places) * ratios / np.where(places, places, np.inf)
    on_states[behind] = -on_states.sum()
    return -np.cumsum(on_states)[:-1]
