"""An orbit that rests on an unstable fixed point is not on the attractor, however steady it
looks."""

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import RunError
from sparsefr.stepping.markers import provides
from sparsefr.stepping.stepper import Stepper

_STEADY = 1e-9  # the relative change in a step
_PUSH = 1e-5
PUSH_STEPS = 512
_ESCAPED = 1e3  # growth of the push


def is_steady(stepper: Stepper, x: Array) -> bool:
    stepper.advance(segment := stepper.segment(x.copy(), 1), 0)
    moves = (
        np.abs(segment.x - x) > _STEADY * (np.abs(x) + 1e-6 * np.abs(x).max(initial=0.0)) + 1e-100
    )
    return not stepper.group.max(float(moves.any()))


def pushed_off(stepper: Stepper, x: Array, may_move: bool) -> Array | None:
    """Push a steady state, and return where it has got to if it does not come back. Collective."""
    if not (stepper.hints.has_state and is_steady(stepper, x)):
        return None
    push = np.empty((len(x), 1))
    stepper.randomize(push, 8)
    typical = stepper.norm(x) / np.sqrt(stepper.total_rows)
    push = (
        _PUSH
        * (push + 0.5)
        * np.where(np.abs(x) > 1e-12 * typical + 1e-50, x, typical if typical > 1e-50 else 1.0)[
            :, None
        ]
    )
    if provides(stepper.system, "project_tangents"):
        push = stepper.call(push.shape, "project_tangents", x, push)
    segment, distances = (
        stepper.segment(x + push[:, 0], PUSH_STEPS // 2),
        [stepper.norm(push[:, 0])],
    )
    for _ in range(2):
        stepper.advance(segment, 0)
        distances.append(stepper.norm(segment.x - x))
    has_escaped = distances[2] > _ESCAPED * distances[0]
    if has_escaped and not may_move:
        raise stuck()
    return (
        segment.x
        if may_move and (has_escaped or distances[2] > 1.01 * distances[1] > 1e-3 * distances[0])
        else None
    )


def stuck() -> RunError:
    return RunError(
        "The orbit sits on an unstable fixed point, and not on the attractor. Start from another "
        "state. If it falls there by itself, as x -> 2 x mod 1 does when it runs out of binary "
        "digits, use a step that does not multiply by an exact power of two."
    )
