"""Finding a jump in an objective or in the step. A tangent cannot see one, yet it moves means."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.checks.scouting import follow, spread_of
from sparsefr.stepping.stepper import Stepper

_HARMLESS = 1e-3  # a jump, as a share of the objective's spread
_CANDIDATES, _ZOOMS = 3, 9
_TYPICAL, _WATCHED, _KEPT_NUMBERS = 6, 4, 1 << 20


def jumping_objective(stepper: Stepper, x: Array, steps: int, points: int) -> str | None:
    """Look at the objectives after a step, from so many starts on straight lines between states.

    The states come from the next `steps` steps. A line between an objective's extremes crosses any
    threshold that the orbit does. Collective.
    """
    states, extremes, spread = _landmarks(stepper, x, steps)
    if not spread.any():
        return None
    weights = np.divide(1.0, spread, out=np.zeros_like(spread), where=spread > 0)
    lines = [*extremes, *zip(states[:-1:2], states[1::2], strict=True)]
    segment = stepper.segment(x.copy(), 1)
    for number, (a, b) in enumerate(lines[: max(len(extremes), points // 64)]):
        count = points if number < len(extremes) else points // 4
        line = np.where(stepper.counters.rows, 0.0, b - a)

        def along(t: float, a: Array = a, line: Array = line) -> Array:
            segment.x[:] = a + t * line
            stepper.advance(segment, 0)
            return weights * segment.objectives[0]

        values = np.array([along(t) for t in np.linspace(0, 1, count + 1)])
        # A jump stands out in the third differences of the changes, whatever the slope.
        changes = np.pad(np.diff(values, axis=0), ((2, 2), (0, 0)), "reflect", reflect_type="odd")
        surprise = np.abs(np.diff(changes, 4, axis=0)).max(axis=1)
        for i in np.argsort(-surprise)[:_CANDIDATES]:
            if surprise[i] > _HARMLESS and (jump := _zoom(along, i / count, 1 / count)).any():
                return str(stepper.system.objectives[int(jump.argmax())])
    return None


def _landmarks(
    stepper: Stepper, x: Array, steps: int
) -> tuple[list[Array], list[tuple[Array, Array]], Array]:
    """A few typical states, those that lead to some objectives' extremes, and their spreads."""
    fitting = max(_KEPT_NUMBERS // (_TYPICAL * stepper.total_rows), 1)
    count = _TYPICAL * min(fitting, steps // 400 + 1)
    length = -(-steps // count)
    states, objectives = follow(stepper, x, count, length)

    def state_before(step: Any) -> Array:
        stretch, more = divmod(int(step), length)
        single = stepper.segment(states[stretch].copy(), 1)
        for _ in range(more):  # a compiled solver may have to compile again for each length
            stepper.advance(single, 0)
        return single.x

    spread = spread_of(objectives)
    watched = objectives.T[np.flatnonzero(spread)[:: len(spread) // _WATCHED + 1]]
    extremes = [(state_before(each.argmin()), state_before(each.argmax())) for each in watched]
    return states[:: count // _TYPICAL], extremes, spread


def _zoom(along: Callable[[float], Array], start: float, width: float) -> Array:
    """Close in on the quarter that is least like the others. Only a jump keeps its size."""
    for _ in range(_ZOOMS):
        changes = np.diff([along(start + width * j / 4) for j in range(5)], axis=0)
        excess = np.abs(changes - np.median(changes, axis=0))
        if excess.max() < _HARMLESS:
            return 0 * excess[0]
        start, width = start + width * int(excess.max(axis=1).argmax()) / 4, width / 4
    return excess.max(axis=0)
