"""Advancing many orbits, each at its own parameters, at the solver's own speed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import RunError, SparsefrError
from sparsefr.parallel.timing import OPERATORS
from sparsefr.stepping import contract
from sparsefr.stepping.markers import written_as
from sparsefr.stepping.stepper import Stepper

_HUGE = 1e100


def advance_orbits(
    stepper: Stepper, states: Sequence[Array], values: Sequence[Mapping[str, Any]], steps: int
) -> Array:
    """Advance the states in place, and return the objectives as (orbit, step, K). Collective.

    Raises one of `errors.BLOW_UPS`, on every rank of the group, if any orbit does.
    """
    system, group = stepper.system, stepper.group
    objectives = np.empty((len(states), steps, len(system.objectives)))
    with OPERATORS, stepper.guard, np.errstate(all="ignore"):
        if side_by_side := getattr(system, "advance_orbits", None):
            side_by_side(states, values, objectives)
        else:
            for x, own_values, history in zip(states, values, objectives, strict=True):
                with contract.parameters_at(system, own_values):
                    _advance(stepper, x, history)
    stepper.raise_fault()
    objectives = group.sum(objectives)
    largest = np.max([np.abs(array).max(initial=0.0) for array in (objectives, *states)])
    if not group.max(float(largest)) < _HUGE:
        raise RunError("the state or an objective grew to NaN or infinity")
    return objectives


def _advance(stepper: Stepper, x: Array, history: Array) -> None:
    system = stepper.system
    if stepper.is_fused and written_as(system, "advance_segment") == "advance_segment":
        segment = stepper.segment(x, 0)
        segment.objectives, segment.forcing = history, np.empty((len(history), 0))
        system.advance_segment(segment)
        return
    # The spin-up has checked what these two return.
    step, observe = system.step, system.observe
    for n in range(len(history)):
        x[:] = step(x)
        history[n] = observe(x)


def cause_of(error: BaseException) -> str:
    text = (str(error).splitlines() or [""])[0]
    return text if isinstance(error, SparsefrError) else f"{type(error).__name__}: {text}"
