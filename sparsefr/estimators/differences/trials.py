"""Testing a bundle for what its averages cannot show: a change still to come, teeth and grain."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.checks.jumps import jumps_between
from sparsefr.estimators.differences.averages import SHORTEST, averages_of
from sparsefr.estimators.differences.fleet import Fleet
from sparsefr.estimators.differences.later import Future
from sparsefr.estimators.differences.state import Bundle, Orbit
from sparsefr.runners.base import Failure
from sparsefr.stepping.probing import scatter_about_polynomial

_NEARBY = 32.0  # times the reach
_AGAIN = 4  # times as long as it was, that an orbit must be to be tested again
_PLACES, _DEGREE = np.sqrt([0, 2, 3, 5, 7, 11, 13, 17]) % 1, 3  # in a range; uneven on purpose


def look_ahead(fleet: Fleet, number: int, covered: int) -> None:
    """By the bundle's longest orbit. A fast response may have `covered` more steps than that."""
    bundle = fleet.state.bundles[number]
    found = _by_the_longest(
        fleet, number, _AGAIN * bundle.tried_at, partial(_changes_later, covered)
    )
    if found:
        bundle.changes_later, bundle.tried_at = found


def look_for_teeth(fleet: Fleet, number: int) -> None:
    if found := _by_the_longest(fleet, number, 0, _has_teeth):
        fleet.state.bundles[number].has_teeth = found[0]


def has_far_to_go(fleet: Fleet, number: int) -> bool:
    """Whether orbits that look regular still change out of sight. An inner one is spent on that."""
    state, world, found = fleet.state, fleet.team.world, None
    moved = [(abs(shift), i) for (_, shift), i in fleet.running(number).items() if shift]
    if not (moved and state.bundles[number].is_regular and state.copies == 1):
        return False
    i = min(moved, key=lambda pair: (-state.orbits[pair[1]].length, pair[0]))[1]
    with world.agreed():
        if (x := state.states[i]) is not None:
            found = [fleet.runner.is_on_its_way(x, fleet.values_of(state.orbits[i]))]
    if not fleet.stepper.hints.has_state:
        fleet.end(i)
    return world.first(found) == [True]


def measure_grain(fleet: Fleet, number: int) -> None:
    if found := _by_the_longest(fleet, number, 0, _grain):
        fleet.state.bundles[number].grain = found[0]


def _by_the_longest(
    fleet: Fleet, number: int, least: int, test: Callable[[Fleet, Orbit, Array], Any]
) -> tuple[Any, int] | None:
    """What the test says, and that orbit's length; if it has at least so many steps."""
    state, world, found = fleet.state, fleet.team.world, None
    moved = [i for (_, shift), i in fleet.running(number).items() if shift]
    i = max(moved, key=lambda i: (state.orbits[i].length, state.orbits[i].shift), default=None)
    if i is None or (orbit := state.orbits[i]).length < max(least, SHORTEST):
        return None
    with world.agreed():
        if (x := state.states[i]) is not None:
            found = test(fleet, orbit, x), state.other_steps
    answer, state.other_steps = world.first(found)  # type: ignore[misc]
    return answer, orbit.length


def _changes_later(covered: int, fleet: Fleet, orbit: Orbit, x: Array) -> bool:
    state, stepper = fleet.state, fleet.stepper
    # The state of a pool is known to settle.
    if orbit.copies > 1 or state.is_unbroken or not stepper.hints.has_state:
        return False
    future = Future(fleet.runner, stepper, fleet.values_of(orbit), state.start.x, x, orbit.length)
    differs = future.differs(covered, state.start.spread)
    state.other_steps += future.steps
    return differs


def _brief_run(fleet: Fleet, bundle: Bundle, steps: int, shift: float) -> Array:
    """Its objectives, which are NaN if it fails."""
    state, runner = fleet.state, fleet.runner
    x = runner.twin(state.start.x)
    (outcome,) = runner.advance([x], [fleet.parameters(bundle, 0, shift)], steps)
    runner.release(x)
    state.other_steps += steps
    unknown = np.full((steps, len(state.start.spread)), np.nan)
    return unknown if isinstance(outcome, Failure) else outcome


def _grain(fleet: Fleet, orbit: Orbit, x: Array) -> list[float]:
    """For each objective, the shift that would change it as much as the solver's last digits do.

    An orbit without noise does not show those, and a few such orbits may lie on a smooth curve by
    chance. So brief runs are made all over the range, and held against a cubic.
    """
    if not (bundle := fleet.state.bundles[orbit.bundle]).is_regular:
        return []
    low, high = bundle.spans[-1]
    places = np.append(_PLACES, 1e-5)  # the last shows whether such runs can be compared at all
    shifts = (low + (high - low) * places).tolist()
    *seen, beside = (_brief_run(fleet, bundle, 3, shift)[-1] for shift in shifts)
    change = np.ptp(seen, axis=0)
    scatter = scatter_about_polynomial(_PLACES, np.array(seen), _DEGREE)
    is_telling = (change > 1e-9 * np.abs(beside)) & (np.abs(beside - seen[0]) < change / 50)
    shares = scatter / np.where(is_telling, change, np.inf)
    return list(np.nan_to_num((high - low) * shares).tolist())


def _has_teeth(fleet: Fleet, orbit: Orbit, x: Array) -> bool:
    """Whether the solver jumps on both sides of the range, as it does if it rounds the parameter.

    The slope between two such jumps says nothing of the trend. Only orbits without noise are ever
    taken over a range as narrow as that.
    """
    state, bundle = fleet.state, fleet.state.bundles[orbit.bundle]
    inner, widest = bundle.spans[-1], max(bundle.widest, float(np.abs(bundle.spans).max()))
    is_narrow = bundle.reach < widest / 2
    is_regular = averages_of([orbit], orbit.length // 2).is_regular.all()
    if not (is_narrow and (is_regular or fleet.stepper.abilities.is_driven)):
        return False
    is_steady = orbit.is_steady or state.start.is_at_rest
    steps = 2 if is_steady else max(min(state.start.steps, orbit.length // 8), 4)

    brief_run = cache(partial(_brief_run, fleet, bundle, steps))

    def jumps(near: float, far: float) -> bool:
        # Single steps of a cycle swing with its phase, so their mean is looked at.
        return jumps_between(brief_run, 1.01 * near, 0.99 * far, lambda each: each.mean(axis=0))

    # Many teeth together look smooth, so a range that holds only a few is searched too.
    reaches = {widest, min(_NEARBY * bundle.reach, widest)}
    for reach in sorted(reaches):
        sides = [pair for pair in zip(inner, bundle.span(reach), strict=True) if np.ptp(pair)]
        if sides and all(jumps(*side) for side in sides):  # a bound leaves only one
            return True
    return False
