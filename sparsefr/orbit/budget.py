"""How much work the automatic settings may spend.

The cost is counted, never timed, so that the same seed always gives the same answer.
"""

from sparsefr.stepping.stepper import Stepper

# In updates of one number, which take about a nanosecond.
_BUDGET = 2e10
_PYTHON_STEP = 1e5
_COMPILED_STEP = 5e3
_LEAST_STEPS = 8000
LEAST_SEGMENTS = 200


def affordable_steps(stepper: Stepper, columns: int) -> int:
    overhead = _COMPILED_STEP if stepper.is_fused and stepper.hints.compiled else _PYTHON_STEP
    return max(int(_BUDGET / (overhead + 10 * stepper.total_rows * (columns + 1))), _LEAST_STEPS)
