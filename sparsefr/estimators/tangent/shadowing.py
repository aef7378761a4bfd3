"""Step iii for one leg: rank 0 reviews the choices, finds a, and sends it out."""

import numpy as np

from sparsefr.arrays import Array
from sparsefr.estimators.fast.guards import review_if_due, slack_of, unsettle
from sparsefr.estimators.fast.small_problem import damped_coefficients, shadowing_coefficients
from sparsefr.estimators.fast.state import Filters, Leg, Passes
from sparsefr.estimators.tangent.sweeps import Sweeps
from sparsefr.parallel.timing import SMALL_PROBLEM
from sparsefr.records import Table


def solve_leg(sweeps: Sweeps, stop: int, ahead: int, is_far_enough: bool) -> Leg:
    """Solve the small problem up to `stop`, with pass 1 at segment `ahead`. Collective."""
    passes, start = sweeps.passes, sweeps.passes.done
    sweeps.psi.centre(ahead)
    a, filters = np.empty(0), Filters()
    if sweeps.is_root:
        shadowing_coefficients(np.ones((1, 1, 1)), np.ones((1, 1, 1)))  # compiles, off the clock
        with SMALL_PROBLEM:
            a, filters = _solve(sweeps, start, stop, ahead)
            if not (is_far_enough or passes.choices.damped):
                unsettle(passes.choices, stop, "the look-ahead was too short for a weak exponent")
    a, passes.choices = sweeps.stepper.group.broadcast((a, passes.choices))
    passes.shadowing_length.extend(_lengths(passes, a[:, :, sweeps.plain], start))
    a = np.pad(a, ((0, 0), (int(sweeps.start.is_flow), 0), (0, 0)))
    return Leg(start, stop, Table(a, start), Table(start=start), filters)


def filters_at(passes: Passes, leg: Leg, parameters: int) -> Filters:
    """The filters where pass 2 stands, from which a new leg can start. They live on rank 0."""
    R, b = passes.R[leg.start : passes.done], passes.b[leg.start : passes.done]
    if not len(R):
        return passes.filters
    filters = Filters(shadowing_coefficients(R, b, passes.filters.exact)[1])
    if passes.choices.damped:
        slack, past = slack_of(passes, passes.done), passes.filters.damped
        filters.damped = damped_coefficients(R, b[:, :, -parameters:], slack, past)[1]
    return filters


def _solve(sweeps: Sweeps, start: int, stop: int, ahead: int) -> tuple[Array, Filters]:
    passes, names, plain = sweeps.passes, sweeps.request.parameters, sweeps.plain
    R, b, count = passes.R[start:ahead], passes.b[start:ahead], stop - start
    a, exact = shadowing_coefficients(R, b, passes.filters.exact, count)
    lengths = _lengths(passes, a[:, :, plain], start)
    may_damp = names if sweeps.request.damping else ()
    review_if_due(passes, lengths, may_damp, start, stop, ahead, stop == ahead)
    if not passes.choices.damped:
        return a, Filters(exact)
    slack = slack_of(passes, ahead)
    jumping, damped = damped_coefficients(R, b[:, :, plain], slack, passes.filters.damped, count)
    is_damped = np.isin(names, passes.choices.damped)
    a[:, :, plain][:, :, is_damped] = jumping[:, :, is_damped]
    return a, Filters(exact, damped)


def _lengths(passes: Passes, a: Array, start: int) -> Array:
    """|v| after each segment of the leg, for the last columns of v."""
    across = passes.v_length[start : start + len(a) - 1][:, -a.shape[2] - 1 : -1]
    return np.hypot(across, np.linalg.norm(a[1:], axis=1))
