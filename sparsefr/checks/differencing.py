"""The finite differences that every test of a derivative is held against."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.runners.base import Values
from sparsefr.stepping import contract, probing
from sparsefr.stepping.segment import Segment
from sparsefr.stepping.stepper import Stepper

STEPS = 10.0 ** -np.arange(2, 9, 1.5)  # relative, from the longest to the shortest


def surest_slope(
    slopes: Sequence[Array], steps: Any, noise: Any, size: Callable[[Array], Any] = np.abs
) -> tuple[Array, Any]:
    """Of central differences over these `steps`, the best one and a bound on its error.

    It is taken where two steps agree best, since a longer step sees curvature or a wrapped angle,
    and a shorter one sees the function's `noise`. By default each entry is judged by itself.
    """
    gaps = [size(long - short) for long, short in pairwise(slopes)]
    doubts = [gap + noise / h for gap, h in zip(gaps, steps[1:], strict=True)]
    best = np.nan_to_num(doubts, nan=np.inf).argmin(axis=0)
    return np.choose(best, slopes[1:]), np.choose(best, doubts)


@contextmanager
def trying(stepper: Stepper, values: Values) -> Iterator[None]:
    """Run the body at these parameters. If the solver fails there, the body just ends."""
    try:
        with contract.parameters_at(stepper.system, values), np.errstate(all="ignore"):
            yield
    except Exception as error:
        stepper.group.require_shared(error)


def trial_step(stepper: Stepper, x: Array, values: Values, e: Array | None = None) -> Segment:
    """One step from x, with any tangents e. All of it is NaN if the solver fails. Collective."""
    segment = stepper.segment(x.copy(), 1, None if e is None else e.copy())
    with trying(stepper, values):
        stepper.advance(segment, 0)
        return segment
    for output in (segment.x, segment.objectives, segment.e):
        output.fill(np.nan)
    return segment


def scales_of(
    stepper: Stepper, label: str, states: Sequence[Array], scale: Array, noise: float
) -> tuple[float, float]:
    """`probing.parameter_scales`, by steps from these states, in units of each row's `scale`."""
    parameters = stepper.system.parameters
    ends = [trial_step(stepper, x, {}).x for x in states]

    def change(shift: float) -> Array:
        values = components.shifted(parameters, label, shift)
        moved = [trial_step(stepper, x, values).x for x in states]
        return np.array([*map(stepper.difference, moved, ends)]) / scale

    value = components.value_of(parameters, label)
    return probing.parameter_scales(change, value, stepper.group.largest, noise)
