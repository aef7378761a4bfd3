"""A few states on the attractor to test a system at, and what can be measured around them."""

from dataclasses import dataclass

import numpy as np

from sparsefr.arrays import Array
from sparsefr.checks.differencing import trial_step
from sparsefr.stepping.stepper import Stepper

_STRETCHES, _MOVE = 6, 1e-4
# Central differences of order 8 and 6, as weights on the changes over 8 steps.
_EIGHTH = np.array([-3, 29, -139, 533, 533, -139, 29, -3]) / 840
_SIXTH = np.array([0, 1, -8, 37, 37, -8, 1, 0]) / 60


@dataclass
class Sample:
    states: list[Array]
    scale: Array  # (m,) how far each unknown ranges; its size, if it stays put
    spread: Array  # (K,) the objectives' standard deviation


def scout(stepper: Stepper, x: Array, steps: int) -> Sample:
    """Collective. Follows the orbit from x for about so many steps."""
    states, objectives = follow(stepper, x, _STRETCHES, max(steps // _STRETCHES, 1))
    return Sample(states, _scale(stepper, states), spread_of(objectives))


def follow(stepper: Stepper, x: Array, stretches: int, steps: int) -> tuple[list[Array], Array]:
    """The state at the start of each stretch of so many steps, and the objectives all along."""
    segment, states, parts = stepper.segment(x.copy(), steps), [], []
    for stretch in range(stretches):
        states.append(segment.x.copy())
        stepper.advance(segment, stretch * steps)
        parts.append(segment.objectives.copy())
    return states, np.concatenate(parts)


def spread_of(objectives: Array) -> Array:
    """Their standard deviations, or zero where that is only round-off."""
    spread = objectives.std(axis=0)
    return np.asarray(spread * (spread > 1e-9 * np.abs(objectives).max(axis=0)))


def round_off_of(stepper: Stepper, x: Array) -> Array:
    """(K,): for an objective whose terms cancel, as by symmetry, the size below which it is zero.

    A small move of x shows how large the terms are. Collective.
    """
    if not stepper.hints.has_state:
        return np.zeros(len(stepper.system.objectives))
    stepper.randomize(nudge := np.empty_like(x), 6)
    here, there = (trial_step(stepper, x * (1 + h * nudge), {}).objectives[0] for h in (0, _MOVE))
    round_off = np.nan_to_num(1e-12 * np.abs(there - here) / _MOVE)
    return np.asarray(round_off * (np.abs(here) < round_off))


def _scale(stepper: Stepper, states: list[Array]) -> Array:
    ranges, sizes = np.ptp(states, axis=0), np.abs(states).max(axis=0)
    moves = ranges > 1e-12 * sizes
    # A slow unknown hardly moves here. Against its range alone, round-off would look like a fault.
    scale = np.where(moves, np.maximum(ranges, 1e-4 * sizes), sizes)
    is_steady = not stepper.group.any(ranges > 1e-6 * sizes.max(initial=0.0))
    if is_steady and not stepper.group.max(float((ranges > 1e-3 * sizes).all())):
        scale = sizes
    # An unknown that is zero, or nearly, says nothing of its scale, and takes a typical one.
    live = scale[scale > 1e-12 * scale.max(initial=0.0)]
    typical = stepper.group.max(float(np.median(live)) if len(live) else 0.0) or 1.0
    is_field = stepper.total_rows > 100
    return np.where(scale > 1e-12 * typical, np.maximum(scale, 0.05 * typical * is_field), typical)


def velocity_error(stepper: Stepper, sample: Sample) -> float:
    """How far a flow's `velocity` is from the way that its steps really go, over their speed.

    The reference is a central difference of the steps, whose own error is taken off. Collective.
    """
    errors = []
    for x in sample.states:
        segment, changes, middle = stepper.segment(x.copy(), 1), [], x
        for n in range(len(_EIGHTH)):
            before = segment.x.copy()
            middle = before if 2 * n == len(_EIGHTH) else middle
            stepper.advance(segment, 0)
            changes.append(stepper.difference(segment.x, before))
        fine, coarse = (np.dot(weights, changes) for weights in (_EIGHTH, _SIXTH))
        claimed: Array = (stepper.system.dt or 1.0) * stepper.call(x.shape, "velocity", middle)
        speed = max(stepper.norm(fine), stepper.norm(claimed))
        if speed > 1e-8 * stepper.norm(x):
            beyond_doubt = stepper.norm(claimed - fine) - stepper.norm(fine - coarse)
            errors.append(max(beyond_doubt, 0) / speed)
    # The largest is left out, since an angle may have wrapped there.
    return float(np.sqrt(np.mean(np.sort(errors)[:-1] ** 2))) if len(errors) > 1 else 0.0
