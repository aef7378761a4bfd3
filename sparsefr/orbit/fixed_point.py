"""Telling a steady state from an unstable fixed point, which is not on the attractor."""

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import RunError
from sparsefr.stepping.stepper import Stepper

_STEADY = 1e-9  # the relative change in a step
_PUSH = 1e-5
PUSH_STEPS, _AT_ONCE = 512, 14
_ESCAPED = 1e3  # growth of the push


def is_steady(stepper: Stepper, x: Array) -> bool:
    stepper.advance(segment := stepper.segment(x.copy(), 1), 0)
    sizes = np.abs(x) + 1e-6 * np.abs(x).max(initial=0.0)
    moves = np.abs(segment.x - x) > _STEADY * sizes + 1e-100
    return not stepper.group.any(moves)


def pushed_off(stepper: Stepper, x: Array, may_move: bool) -> Array | None:
    """Push a steady state, and return where it has got to if it does not come back. Collective."""
    if not (stepper.hints.has_state and is_steady(stepper, x)):
        return None
    push = np.empty((len(x), 1))
    stepper.randomize(push, 8)
    typical = stepper.norm(x) / np.sqrt(stepper.dimension)
    sizes = np.where(np.abs(x) > 1e-12 * typical + 1e-50, x, typical if typical > 1e-50 else 1.0)
    push = _PUSH * (push + 0.5) * sizes[:, None]
    push[stepper.counters.rows | ((x == 0) & (not stepper.is_blank(x)))] = 0.0
    if stepper.abilities.has("project_tangents"):
        push = stepper.call(push.shape, "project_tangents", x, push)
    y, distances = x + push[:, 0], [stepper.norm(push[:, 0])]
    for steps in (_AT_ONCE, PUSH_STEPS // 2 - _AT_ONCE, PUSH_STEPS // 2):
        stepper.advance(stepper.segment(y, steps), 0)
        distances.append(stepper.norm(y - x))
    pushed, at_once, halfway, last = distances
    has_escaped = last > _ESCAPED * pushed
    # An orbit that leaves at once, and yet lands exactly there again, has run out of digits.
    if (has_escaped and not may_move) or (at_once > _ESCAPED * pushed and halfway == 0):
        raise stuck()
    is_leaving = has_escaped or last > 1.01 * halfway > 1e-3 * pushed
    return y if may_move and is_leaving else None


def stuck() -> RunError:
    return RunError(
        "The orbit sits on an unstable fixed point, and not on the attractor. Start from another "
        "state. If it falls there by itself, as x -> 2 x mod 1 does when it runs out of binary "
        "digits, use a step that does not multiply by an exact power of two."
    )
