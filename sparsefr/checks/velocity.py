"""How far a flow's `velocity` is from the direction and speed in which its steps really go."""

import numpy as np

from sparsefr.arrays import Array
from sparsefr.checks.scouting import Sample, difference
from sparsefr.stepping.stepper import Stepper

# Central differences of order 8 and 6, as weights on the changes over 8 steps.
_EIGHTH = np.array([-3, 29, -139, 533, 533, -139, 29, -3]) / 840
_SIXTH = np.array([0, 1, -8, 37, 37, -8, 1, 0]) / 60


def velocity_error(stepper: Stepper, sample: Sample) -> float:
    """Relative to the speed, beyond what the reference itself may be off by. Collective."""
    errors = []
    for x in sample.states:
        segment, changes, middle = stepper.segment(x.copy(), 1), [], x
        for n in range(len(_EIGHTH)):
            before = segment.x.copy()
            middle = before if 2 * n == len(_EIGHTH) else middle
            stepper.advance(segment, 0)
            changes.append(difference(stepper, segment.x, before))
        fine, coarse = (np.dot(weights, changes) for weights in (_EIGHTH, _SIXTH))
        claimed: Array = (stepper.system.dt or 1.0) * stepper.call(x.shape, "velocity", middle)
        speed = max(stepper.norm(fine), stepper.norm(claimed))
        if speed > 1e-8 * stepper.norm(x):
            errors.append(
                max(stepper.norm(claimed - fine) - stepper.norm(fine - coarse), 0) / speed
            )
    # The largest is left out, since an angle may have wrapped there.
    return float(np.sqrt(np.mean(np.sort(errors)[:-1] ** 2))) if len(errors) > 1 else 0.0
