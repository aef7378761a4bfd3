"""Advancing orbits so that a failure costs only the latest work of the orbit that failed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsefr.arrays import Array
from sparsefr.estimators.differences.state import Orbit
from sparsefr.orbit.budget import step_cost
from sparsefr.parallel.timing import OPERATORS
from sparsefr.runners.base import Failure, Runner, Values
from sparsefr.stepping.stepper import Stepper

_TRIES = 4
_PIECE_COST = 1e9  # of the work between two chances to save
_RESTART_COST = 60  # times that, where each piece starts a program
_MOST_NUMBERS = 1 << 22  # of the objectives in a piece
_STILL = 1e-12  # the relative change of a state that is steady


class Piece(NamedTuple):
    """What became of one orbit's share of some steps."""

    causes: list[str]  # of its failures
    lost_steps: int
    is_done: bool


def longest_piece(stepper: Stepper, orbits: int) -> int:
    """The steps that each of so many orbits may take between two chances to save."""
    restarts = stepper.hints.restarts
    steps = _PIECE_COST * (_RESTART_COST if restarts else 1) / step_cost(stepper)
    steps = min(steps, _MOST_NUMBERS / len(stepper.system.objectives))
    return max(int(steps / orbits), 64 if restarts else 4)


def advance(
    runner: Runner,
    stepper: Stepper,
    orbits: Sequence[Orbit],
    states: Sequence[Array],
    values: Sequence[Values],
    steps: int,
) -> list[Piece]:
    """Advance the states, and record the objectives. An orbit that is not done stays as it was."""
    ends, pieces = [x.copy() for x in states], []
    with OPERATORS:
        outcomes = runner.advance(ends, values, steps) if ends else []
    for orbit, x, end, own, outcome in zip(orbits, states, ends, values, outcomes, strict=True):
        piece = Piece([], 0, True)
        if isinstance(outcome, Failure):
            end[:] = x
            with OPERATORS:
                piece, outcome = _retried(runner, end, own, steps, outcome)
        if piece.is_done:
            moves = np.abs(end - x) > _STILL * np.abs(x) + 1e-100
            orbit.is_steady = stepper.hints.has_state and not stepper.group.any(moves)
            orbit.record(outcome)
            if not orbit.shift:
                stepper.latest = x.copy(), outcome
            x[:] = end
        pieces.append(piece)
    return pieces


def _retried(
    runner: Runner, x: Array, values: Values, steps: int, failure: Failure
) -> tuple[Piece, Array]:
    """In ever shorter parts, so that a solver which fails now and then still gets through."""
    causes, lost, parts, size = [failure.cause], steps, [np.empty((0, 0))], steps
    while steps and len(causes) < _TRIES:
        count = min(-(-size // 4 ** len(causes)), steps)
        (outcome,) = runner.advance([end := x.copy()], [values], count)
        if isinstance(outcome, Failure):
            causes, lost = [*causes, outcome.cause], lost + count
        else:
            x[:], steps = end, steps - count
            parts.append(outcome)
    if steps:
        return Piece(causes, lost + size - steps, False), parts[0]
    return Piece(causes, lost, True), np.concatenate(parts[1:])
