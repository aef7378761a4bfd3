"""Choosing the columns, the segments and the legs, and refusing what will not fit."""

import numpy as np

from sparsefr.estimators.fast.state import Plan
from sparsefr.estimators.request import Request
from sparsefr.orbit.budget import LEAST_SEGMENTS, affordable_steps, in_solver_steps, usual_steps
from sparsefr.orbit.fixed_point import has_clock
from sparsefr.orbit.legs import Legs
from sparsefr.orbit.pilot import Pilot
from sparsefr.orbit.spinup import Start
from sparsefr.stepping.extended import extended
from sparsefr.stepping.stepper import Stepper

# The least length of an automatic run, cost allowing.
_LYAPUNOV_TIMES, _RELAXATION_TIMES = 20_000, 1000
_SEGMENTS = 4000  # since longer segments are noisier
_TOLERANCE_BUDGET = 100  # times the usual length
# Without noise: the segments until the first review, and the tolerance that then ends the run.
_ENOUGH_AT_REST, _ENOUGH_ON_A_CYCLE = (16, 1e-6), (64, 0.1)
_E_FOLDS_AT_REST = 3  # in a segment
_STAKE = 1 / 6
_USUAL_ERROR, _FIRST_PORTION, _FEWEST_IN_CHAOS = 0.007, 0.01, 12_000  # of differences
_FEW = 10  # parameters, beyond which an adjoint is taken
_STATISTICS_COPIES = 6  # of the series, while the statistics work on it


def make_plan(stepper: Stepper, request: Request, pilot: Pilot, start: Start) -> Plan:
    rates, columns = pilot.rates, request.unstable_dim
    if columns is None:
        columns = min(max(min(pilot.useful_columns(), pilot.most_columns()), 1), len(rates))
    steps = request.segment_steps or pilot.segment_steps(stepper, columns)
    if start.relaxation and not request.segment_steps:
        steps *= _E_FOLDS_AT_REST
    if request.unstable_dim is None:
        # A spare column that shrinks too much in a segment would be lost in round-off.
        spread = steps * (rates.max(initial=0.0) - rates[:columns])
        room = -0.4 * np.log(stepper.hints.precision)
        columns -= int(((spread > room) & (rates[:columns] < 0)).sum())

    usual, affordable = LEAST_SEGMENTS, affordable_steps(stepper, columns)
    is_clocked = has_clock(stepper, start.x)
    is_regular = pilot.has_found_no_chaos() and not is_clocked
    if request.segment_steps is None:
        wanted = 0.0  # steps
        if is_clocked:
            # No exponent says how slowly a clock, a counter or a random key drives the system.
            wanted = affordable
        elif (rates > pilot.noise()).any():
            relaxed = _RELAXATION_TIMES * pilot.relaxation_steps()
            wanted = min(max(_LYAPUNOV_TIMES / rates.max(), relaxed, _SEGMENTS * steps), affordable)
        elif is_regular and not start.is_at_rest:  # no exponent says how long its period is
            wanted = min(_SEGMENTS * steps, affordable)
        usual = max(usual, int(round(wanted / steps, -2)), 100 * (request.window or 0) // steps)
    legs = Legs.for_run(columns, affordable // steps)
    plan = Plan(columns, steps, usual, most_segments(request, usual), legs, request.window)
    if is_regular:
        legs.shortest, plan.enough = _ENOUGH_AT_REST if start.relaxation else _ENOUGH_ON_A_CYCLE
    return plan


def gains_nothing(stepper: Stepper, request: Request, start: Start) -> bool:
    """Whether a tangent would only repeat, by differences, those that must then confirm it. That is
    so wherever there is no noise."""
    settings = request.mode, request.segments, request.segment_steps, request.unstable_dim
    is_differenced = extended(stepper.system).takes_tangents_from_steps
    return is_differenced and settings == (None,) * 4 and not has_clock(stepper, start.x)


def allowance(stepper: Stepper, request: Request) -> float:
    """The steps that may be staked on a fast response, beside those that differences would take."""
    if request.unstable_dim or request.segments or request.segment_steps:
        return np.inf
    steps: float = request.steps or usual_steps(stepper)
    if request.tolerance:  # differences stop at it, though not before their first portion
        share = max((_USUAL_ERROR / request.tolerance) ** 2, _FIRST_PORTION)
        steps = min(steps, max(share * usual_steps(stepper), _FEWEST_IN_CHAOS))
    return _STAKE * steps


def is_too_dear(stepper: Stepper, request: Request, pilot: Pilot) -> bool:
    """Whether the pilot's trial is beyond that, or if differences cost less than even the
    directions that it has found so far."""
    rates, allowed = pilot.rates, allowance(stepper, request)
    if pilot.cost and pilot.cost + pilot.cost_of_trial(stepper) > allowed:
        return True
    if not ((rates > 0).all() and (rates > pilot.noise()).any()):
        return False
    least = in_solver_steps(LEAST_SEGMENTS * max(0.5 / rates.max(), 1), len(rates))
    return allowed < np.inf and least > max(request.steps or 0, usual_steps(stepper))


def cost_of(segments: float, plan: Plan, request: Request) -> float:
    """Of both passes over so many segments, in steps of one column."""
    count = min(len(request.parameters), _FEW)
    return segments * plan.segment_steps * (count + 2) * (plan.columns + 3)


def most_segments(request: Request, usual: int) -> int:
    return request.segments or usual * (_TOLERANCE_BUDGET if request.tolerance else 1)


def require_room(stepper: Stepper, request: Request, plan: Plan | None, r_blocks: int) -> None:
    """Without a plan, this counts the least that the request can need."""
    k, count = plan.columns if plan else request.unstable_dim or 0, len(request.parameters)
    width = k + stepper.abilities.is_autonomous_flow
    has_legs = plan is not None and (request.segments or plan.usual_segments) > plan.legs.shortest
    blocks = 1 + has_legs + r_blocks * (k > 0)
    series = require_room_for_series(stepper, request, plan, count)
    stepper.require_room(max(width, 1), blocks * (width + 1) + 2 * count, series)


def numbers_in_a_segment(stepper: Stepper, steps: int, columns: int, parameters: int) -> int:
    """That the series take for each segment, while the statistics work on them."""
    own = len(stepper.system.objectives) * (steps + parameters) + columns + 4 * parameters + 2
    return own * (_STATISTICS_COPIES if stepper.group.rank == 0 else 2)


def require_room_for_series(
    stepper: Stepper, request: Request, plan: Plan | None, count: int
) -> int:
    """With `count` parameters. Returns the numbers that it and a leg's small problem take."""
    k = plan.columns if plan else request.unstable_dim or 0
    steps = plan.segment_steps if plan else request.segment_steps or 1
    segments = request.segments or (plan.usual_segments if plan else 0)
    leg = min(segments, 2 * plan.legs.longest) if plan else 0
    for_leg = 4 * leg * k * (k + count) if stepper.group.rank == 0 else 0
    series = segments * numbers_in_a_segment(stepper, steps, k, count)
    stepper.group.require_room(
        series, f"The records of {segments:,} segments of {steps} step(s)", "Lower --segments."
    )
    return series + for_leg
