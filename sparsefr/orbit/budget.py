"""How much work the automatic settings may spend.

Cost is counted and not timed, so that the same seed gives the same answer. The one exception is a
solver that takes milliseconds a step, and far longer than it looks.
"""

import math
import sys
from time import perf_counter
from typing import Any, NamedTuple

from sparsefr.stepping.extended import extended
from sparsefr.stepping.stepper import HOST_PACE, Pace, Stepper

# Costs are in updates of one number, which take about a nanosecond.
_BUDGET = 2e10
_PYTHON_STEP = 1e5
_PER_CALL = 300  # of a Python function, with the NumPy work that goes with it
_TIMED_FROM, _TIMED_EXCESS = 1e6, 16
_LEAST_STEPS = 8000
LEAST_SEGMENTS = 200
_TRIAL_STEPS = 4
_MEASURED = "_sparsefr_cost"  # the attribute under which a system remembers its `_Cost`


class _Cost(NamedTuple):
    solver: float  # of one step without tangents, beyond what its size explains
    overhead: float


def step_cost(stepper: Stepper, columns: int = 0, pace: Pace = HOST_PACE) -> float:
    """Of one step with a block of so many columns. Collective.

    A run's length is set at the host's pace, so that it is the same on every device.
    """
    solver, overhead = _cost(stepper, pace)
    in_solver = solver * (3 * columns + 8 if columns else 2)
    return max(overhead, in_solver) + pace.unknown * stepper.total_rows * (columns + 1)


def pool_cost(stepper: Stepper, copies: int) -> float:
    """Of one step of a pool, whose copies share the overhead. Collective."""
    pace = stepper.pace
    return step_cost(stepper, 0, pace) + pace.unknown * stepper.total_rows * (copies - 1)


def affordable_steps(stepper: Stepper, columns: int) -> int:
    return max(int(_BUDGET / step_cost(stepper, columns)), _LEAST_STEPS)


def usual_steps(stepper: Stepper) -> int:
    """Those that differences take, over all their orbits, unless they are told otherwise."""
    return 6 * affordable_steps(stepper, 0)


def in_solver_steps(steps: float, columns: int) -> int:
    """The cost of the fast response on so long an orbit, in steps of the solver alone."""
    return int(steps * (2 + 1.3 * columns))


def _cost(stepper: Stepper, pace: Pace) -> _Cost:
    if stepper.is_fused and stepper.hints.compiled:
        on_host = extended(stepper.system).assumed_cost or 0.0
        return _Cost(on_host * pace.unknown / HOST_PACE.unknown, pace.step)
    if assumed := extended(stepper.system).assumed_cost:
        return _Cost(assumed, _PYTHON_STEP)
    if not hasattr(stepper.system, _MEASURED):
        setattr(stepper.system, _MEASURED, _Cost(_measure(stepper), _PYTHON_STEP))
    return getattr(stepper.system, _MEASURED)


def _measure(stepper: Stepper) -> float:
    """The cost of a step. A short run is taken off a longer one, to cancel any start-up."""

    x = stepper.origin.copy()

    def seconds(steps: int) -> float:
        if stepper.hints.has_state:  # otherwise going back would mean making a new model
            x[:] = stepper.origin
        segment, start = stepper.segment(x, steps), perf_counter()
        stepper.advance(segment, 0)
        return perf_counter() - start

    def calls(steps: int) -> int:
        count, before = 0, sys.getprofile()

        def note(frame: Any, event: str, argument: Any) -> None:
            nonlocal count
            count += event == "call"

        if before is not None:  # a profiler is at work, and cannot be put back if it is in C
            return 0
        sys.setprofile(note)
        try:
            seconds(steps)
        finally:
            sys.setprofile(None)
        return count

    seconds(1)  # imports and compiles
    counted = 3 * _PER_CALL * max(calls(1 + _TRIAL_STEPS) - calls(1), 0) / _TRIAL_STEPS
    counted = stepper.group.max(2.0 ** round(math.log2(counted + 1)))
    limit = max(_TIMED_FROM, _TIMED_EXCESS * (counted + HOST_PACE.unknown * stepper.total_rows))
    timed = math.inf
    for _ in range(3):
        once = 1e9 * (seconds(1 + _TRIAL_STEPS) - seconds(1)) / _TRIAL_STEPS
        if (timed := min(timed, stepper.group.max(once))) < limit:
            return counted
    return 4.0 ** round(math.log(timed / 2, 4))
