"""Advancing orbits so that a failure costs only the latest work of the orbit that failed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsefr.arrays import Array
from sparsefr.checks.restarts import restart_fault
from sparsefr.estimators.differences.state import Orbit
from sparsefr.orbit.budget import pool_cost
from sparsefr.orbit.spinup import Start
from sparsefr.parallel.signals import leaving_state_whole
from sparsefr.parallel.timing import OPERATORS
from sparsefr.runners.base import Failure, Pooled, Runner, Values
from sparsefr.stepping.extended import extended
from sparsefr.stepping.stepper import Stepper

_TRIES = 4
_PIECE_COST = 1e9  # of the work between two chances to save
_RESTART_COST = 60  # times that, where each piece starts a program
_MOST_NUMBERS = 1 << 22  # of the objectives in a piece
_SEEN = 8  # orbits of a pool whose objectives a runner may hold for a whole piece
_STILL = 1e-12  # the relative change of a state that is steady


class Piece(NamedTuple):
    """What became of one orbit's share of some steps."""

    failures: list[Failure]
    lost_steps: int
    is_done: bool


def longest_piece(stepper: Stepper, orbits: int, copies: int = 1, most: float = np.inf) -> int:
    """The steps that each of so many orbits may take between two chances to save. All together may
    take the `most`."""
    restarts = stepper.hints.restarts
    steps = _PIECE_COST * (_RESTART_COST if restarts else 1) / orbits / pool_cost(stepper, copies)
    steps = min(steps, _MOST_NUMBERS / len(stepper.system.objectives) / orbits / min(copies, _SEEN))
    return max(int(min(steps, most / orbits / copies)), 64 if restarts else 4)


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
    with OPERATORS, leaving_state_whole(stepper.hints.has_state):
        outcomes = _run(runner, ends, values, steps) if ends else []
    for orbit, x, end, own, outcome in zip(orbits, states, ends, values, outcomes, strict=True):
        piece, parts = Piece([], 0, True), [outcome]
        if isinstance(outcome, Failure):
            end[:] = x
            with OPERATORS:
                piece, parts = _retried(runner, end, own, steps, outcome)
        if piece.is_done:
            _record(stepper, orbit, x, end, [part for part in parts if isinstance(part, Pooled)])
            x[:] = end
        pieces.append(piece._replace(lost_steps=piece.lost_steps * orbit.copies))
    return pieces


def must_be_unbroken(stepper: Stepper, start: Start, steps: int | None) -> bool:
    """Whether restarts change the solver's run. If so, the spin-up is made again in one."""
    if extended(stepper.system).may_restart or not restart_fault(stepper, start.x, steps):
        return False
    start.is_at_rest = False
    if start.steps:
        start.x[:] = stepper.start()
        stepper.advance(segment := stepper.segment(start.x, start.steps), 0)
        start.spread = segment.objectives[start.steps // 2 :].std(axis=0)
    return True


def run_again(
    runner: Runner,
    stepper: Stepper,
    orbits: Sequence[Orbit],
    states: Sequence[Array],
    values: Sequence[Values],
    steps: int,
) -> list[Piece]:
    """As `advance`, but each orbit is run from its beginning, and its state stays there."""
    pieces, lengths = dict[int, Piece](), [orbit.length for orbit in orbits]
    for length in dict.fromkeys(lengths):
        alike = [i for i, own in enumerate(lengths) if own == length]
        with OPERATORS:
            starts = [states[i].copy() for i in alike]
            outcomes = runner.advance(starts, [values[i] for i in alike], length + steps)
        for i, outcome in zip(alike, outcomes, strict=True):
            if isinstance(outcome, Failure):
                pieces[i] = Piece([outcome], length + steps, False)
            else:
                pieces[i] = Piece([], length, True)
                orbits[i].forget()
                orbits[i].record(outcome)
    return [pieces[i] for i in range(len(orbits))]


def _run(
    runner: Runner, states: Sequence[Array], values: Sequence[Values], steps: int
) -> Sequence[Pooled | Failure]:
    """A single orbit counts as a pool of one."""
    if states[0].ndim == 2:
        return runner.advance_pools(states, values, steps)
    outcomes = runner.advance(states, values, steps)
    return [o if isinstance(o, Failure) else Pooled(o, np.empty((0, 1))) for o in outcomes]


def _record(stepper: Stepper, orbit: Orbit, x: Array, end: Array, parts: list[Pooled]) -> None:
    moves = np.abs(end - x) > _STILL * np.abs(x) + 1e-100
    orbit.is_steady = stepper.hints.has_state and not stepper.group.any(moves)
    history = parts[0].history if len(parts) == 1 else np.concatenate([p.history for p in parts])
    orbit.record(history)
    orbit.compare_copies(parts[-1].means, len(parts[-1].history))
    if not orbit.shift:
        stepper.latest = (x if x.ndim == 1 else x[:, 0]).copy().view, history


def _retried(
    runner: Runner, x: Array, values: Values, steps: int, failure: Failure
) -> tuple[Piece, list[Pooled | Failure]]:
    """In ever shorter parts, so that a solver which fails now and then still gets through."""
    causes, lost, parts, size = [failure], steps, list[Pooled | Failure](), steps
    while steps and len(causes) < _TRIES:
        count = min(-(-size // 4 ** len(causes)), steps)
        (outcome,) = _run(runner, [end := x.copy()], [values], count)
        if isinstance(outcome, Failure):
            causes, lost = [*causes, outcome], lost + count
        else:
            x[:], steps = end, steps - count
            parts.append(outcome)
    if steps:
        return Piece(causes, lost + size - steps, False), []
    return Piece(causes, lost, True), parts
