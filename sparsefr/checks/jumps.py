"""Finding a jump in an objective or in the step. A tangent cannot see one, yet it moves
averages."""

from collections.abc import Callable

import numpy as np

from sparsefr.arrays import Array
from sparsefr.checks.scouting import Sample
from sparsefr.stepping.stepper import Stepper

_HARMLESS = 1e-3  # a jump, as a share of the objective's spread
_CANDIDATES, _ZOOMS = 3, 9


def jumping_objective(stepper: Stepper, sample: Sample, points: int) -> str | None:
    """Look at the objectives after a step, from starts on straight lines between two states.

    A line between an objective's extremes crosses any threshold that the orbit does. Collective.
    """
    if not sample.spread.any():
        return None
    weights = np.divide(
        1.0, sample.spread, out=np.zeros_like(sample.spread), where=sample.spread > 0
    )
    lines = [*sample.extremes, *zip(sample.states[:-1:2], sample.states[1::2], strict=True)]
    for a, b in lines[: max(len(sample.extremes), points // 32)]:
        b = np.where(stepper.counters.rows, a, b)

        def along(t: float, a: Array = a, b: Array = b) -> Array:
            stepper.advance(segment := stepper.segment(a + t * (b - a), 1), 0)
            return weights * segment.objectives[0]

        values = np.array([along(t) for t in np.linspace(0, 1, points + 1)])
        # A jump stands out in the third differences of the changes, whatever the slope.
        changes = np.pad(np.diff(values, axis=0), ((2, 2), (0, 0)), "reflect", reflect_type="odd")
        surprise = np.abs(np.diff(changes, 4, axis=0)).max(axis=1)
        for i in np.argsort(-surprise)[:_CANDIDATES]:
            if surprise[i] > _HARMLESS and (jump := _zoom(along, i / points, 1 / points)).any():
                return str(stepper.system.objectives[int(jump.argmax())])
    return None


def _zoom(along: Callable[[float], Array], start: float, width: float) -> Array:
    """Close in on the quarter that is least like the others. Only a jump keeps its size."""
    for _ in range(_ZOOMS):
        changes = np.diff([along(start + width * j / 4) for j in range(5)], axis=0)
        excess = np.abs(changes - np.median(changes, axis=0))
        if excess.max() < _HARMLESS:
            return 0 * excess[0]
        start, width = start + width * int(excess.max(axis=1).argmax()) / 4, width / 4
    return excess.max(axis=0)
