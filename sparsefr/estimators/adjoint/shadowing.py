"""Between the two sweeps: test the leg's margin and its u, and solve the small problem."""

import math

import numpy as np

from sparsefr.arrays import Array
from sparsefr.estimators.adjoint.state import BackLeg
from sparsefr.estimators.adjoint.sweeps import BackSweeps
from sparsefr.estimators.fast import guards
from sparsefr.estimators.fast.guards import review_if_due, slack_of
from sparsefr.estimators.fast.small_problem import damped_coefficients, shadowing_coefficients
from sparsefr.orbit.back_sweep import Track, most_segments
from sparsefr.orbit.qr_sweep import require_moving
from sparsefr.parallel.timing import SMALL_PROBLEM
from sparsefr.statistics.averages import average
from sparsefr.stepping.stepper import Stepper

_E_FOLDS, _REGULAR_E_FOLDS = 11.0, 22.0  # over a margin. Without chaos, no noise hides the rest
_CLOSE_ENOUGH = 0.75  # of that, for a leg not to be run again
FEWEST_MARGIN = 3


def wanted_margin(stepper: Stepper, rates: Array, errors: Array) -> tuple[int, float]:
    """The segments that a margin needs, and the weakest exponent, per segment, that sets it."""
    weakest = float(np.abs(rates[np.abs(rates) > 3 * errors]).min(initial=50.0))
    # A random column holds only 1 / sqrt(M) of any one direction.
    e_folds = _E_FOLDS if (rates > 0).any() else _REGULAR_E_FOLDS
    e_folds += math.log(stepper.total_rows) / 2
    return max(math.ceil(e_folds / weakest), FEWEST_MARGIN), weakest


def longest_margin(stepper: Stepper, segments: int) -> int:
    return min(most_segments(stepper), max(segments // 2, FEWEST_MARGIN))


def solve_leg(sweeps: BackSweeps, leg: BackLeg) -> Array | None:
    """Collective. a at each interface from the last, or None if the leg must be run again."""
    passes = sweeps.passes
    group = sweeps.stepper.group
    inside = slice(sweeps.margin, -sweeps.margin)
    growth = leg.growth[:]
    require_moving(leg.speed[:][::-1] if sweeps.start.is_flow else np.empty(0))
    guards.require_probe_stable(growth[len(growth) // 5 :, -1], sweeps.request, sweeps.plan)
    passes.growth.extend(growth[inside, :-1][::-1])
    passes.next_growth.extend(growth[inside, -1][::-1])

    def lengths(a: Array) -> Array:
        along = np.linalg.norm(a[1:, :, : sweeps.count], axis=1)
        return np.hypot(leg.lengths[:], along)[inside][::-1]

    a, names = np.empty(0), tuple(sweeps.stepper.system.objectives)
    if group.rank == 0:
        with SMALL_PROBLEM:
            a = shadowing_coefficients(leg.R[:], leg.b[:])[0]
            may_damp = names if sweeps.request.damping else ()
            review_if_due(passes, lengths(a), may_damp, leg.start, leg.stop, leg.stop, False)
            if passes.choices.damped:  # the slip and mu go with any objective that is damped
                is_damped = np.ones(sweeps.width, dtype=bool)
                is_damped[: sweeps.count] = np.isin(names, passes.choices.damped)
                jumping = damped_coefficients(leg.R[:], leg.b[:], slack_of(passes, leg.stop))[0]
                a[:, :, is_damped] = jumping[:, :, is_damped]
    a, passes.choices = group.broadcast((a, passes.choices))
    has_other_u = passes.choices.unstable_dim != leg.unstable_dim
    if _widens_margin(sweeps, leg) or (has_other_u and sweeps.has_mu):
        for table in (passes.growth, passes.next_growth, passes.exact_length):
            table.truncate(leg.start)
        return None
    leg.unstable_dim = passes.choices.unstable_dim
    passes.shadowing_length.extend(lengths(a))
    return a


def _widens_margin(sweeps: BackSweeps, leg: BackLeg) -> bool:
    """The first leg measures the exponents, and so the margin that all the legs will have."""
    backward, stepper = sweeps.backward, sweeps.stepper
    if leg.start:
        return False
    wanted, weakest = wanted_margin(stepper, *average(leg.growth[len(leg.growth) // 4 :]))
    backward.e_folds = weakest * backward.margin
    wanted = min(wanted, longest_margin(stepper, sweeps.plan.segments))
    if sweeps.passes.choices.damped or backward.margin >= _CLOSE_ENOUGH * wanted:
        return False
    backward.track, backward.margin, backward.level = Track.at(sweeps.start), wanted, None
    return True
