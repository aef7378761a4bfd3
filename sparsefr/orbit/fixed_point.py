"""Telling a steady state from an unstable fixed point, which is not on the attractor."""

from typing import NamedTuple

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import RunError
from sparsefr.stepping.extended import extended
from sparsefr.stepping.stepper import Stepper

_STEADY, STILL = 1e-9, 1e-11  # the relative change in a step; and in many, once it has died away
_PUSH = 1e-5
_LEAST_PATIENCE, _AT_ONCE, _PIECE = 512, 14, 8  # steps
_ESCAPED, _RETURNED = 1e3, 1e-2  # times the push


class Push(NamedTuple):
    """What became of a steady state that was pushed."""

    steps: int
    leaves_for: Array | None = None
    relaxation: float = 0.0  # the steps in which it comes back by a factor of e, if it does


def has_stayed(stepper: Stepper, before: Array, after: Array, within: float = STILL) -> bool:
    """Collective. An entry that is zero but for round-off is held against the largest."""
    allowed = within * np.abs(before) + 1e-14 * np.abs(before).max(initial=0.0) + 1e-100
    return not stepper.group.any(np.abs(after - before) > allowed)


def is_steady(stepper: Stepper, x: Array) -> bool:
    stepper.advance(segment := stepper.segment(x.copy(), 1), 0)
    return has_stayed(stepper, x, segment.x, _STEADY)


def has_clock(stepper: Stepper, x: Array) -> bool:
    """Whether a clock, a counter or a random key drives the system, as constant integers do not."""
    counters = stepper.counters
    if stepper.dimension == stepper.total_rows:
        return bool(stepper.group.any(extended(stepper.system).hides_a_clock()))
    stepper.advance(segment := stepper.segment(x.copy(), 1), 0)
    has_moved = (segment.x != x) | (x != stepper.origin)
    return bool(stepper.group.any(counters.keys | (counters.rows & has_moved)))


def pushed(stepper: Stepper, x: Array, may_move: bool, patience: int = 0) -> Push | None:
    """Push x if it is steady, and follow it until it stands still again. Collective."""
    if not (stepper.hints.has_state and is_steady(stepper, x)):
        return None
    y, times, speeds = x + _push_for(stepper, x), [0], [0.0]
    distances, is_still = [stepper.norm(y - x)], False
    while not is_still and times[-1] < max(patience, _LEAST_PATIENCE):
        before, steps = y.copy(), max(times[-1] // 4, _PIECE) if times[-1] else _AT_ONCE
        stepper.advance(stepper.segment(y, steps), 0)
        times.append(times[-1] + steps)
        distances.append(stepper.norm(y - x))
        speeds.append(stepper.norm(y - before) / steps + 1e-100)
        is_still = has_stayed(stepper, before, y)

    half = min(int(np.searchsorted(times, times[-1] / 2)), len(times) - 2)
    first, at_once, halfway, last = (distances[i] for i in (0, 1, half, -1))
    has_escaped = last > _ESCAPED * first
    # An orbit that leaves at once, and yet lands exactly there again, has run out of digits.
    if (has_escaped and not may_move) or (at_once > _ESCAPED * first and last == 0):
        raise stuck()
    if has_escaped or (not is_still and last > 1.01 * halfway > 1e-3 * first):
        return Push(times[-1], y if may_move else None)
    e_folds = np.log((speeds[half] or first) / speeds[-1] + 1e-300)
    has_returned = last < _RETURNED * first and e_folds > 1
    between = (times[-1] + times[-2] - times[half] - times[max(half - 1, 0)]) / 2  # their middles
    return Push(times[-1], None, between / e_folds if has_returned else 0.0)


def _push_for(stepper: Stepper, x: Array) -> Array:
    push = np.empty((len(x), 1))
    stepper.randomize(push, 8)
    typical = stepper.norm(x) / np.sqrt(stepper.dimension)
    sizes = np.where(np.abs(x) > 1e-12 * typical + 1e-50, x, typical if typical > 1e-50 else 1.0)
    push = _PUSH * (push + 0.5) * sizes[:, None]
    push[stepper.counters.rows | ((x == 0) & (not stepper.is_blank(x)))] = 0.0
    if stepper.abilities.has("project_tangents"):
        push = stepper.call(push.shape, "project_tangents", x, push)
    return push[:, 0]


def stuck() -> RunError:
    return RunError(
        "The orbit sits on an unstable fixed point, and not on the attractor. Start from another "
        "state. If it falls there by itself, as x -> 2 x mod 1 does when it runs out of binary "
        "digits, use a step that does not multiply by an exact power of two."
    )
