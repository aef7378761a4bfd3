"""Bringing the orbit onto the attractor."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from sparsefr.arrays import Array
from sparsefr.orbit.budget import affordable_steps
from sparsefr.orbit.fixed_point import STILL, has_stayed, is_steady, pushed
from sparsefr.parallel.group import Group
from sparsefr.parallel.signals import leaving_state_whole
from sparsefr.records import Progress, Rows
from sparsefr.stepping.segment import Segment
from sparsefr.stepping.stepper import Stepper

SPIN_UP = "spin-up"
_SAMPLES, _STILL_SAMPLES = 32, 3
_STRIDE = 100  # steps between two chances to save
_RESTART_STRIDE = 500  # where each of them starts a program


@dataclass
class Start:
    """Where the orbit proper begins, and the spin-up that leads there."""

    x: Rows
    is_flow: bool  # False for a map, and for a flow that has come to rest
    samples: Array  # the objectives and |x| over the current round
    largest: Array
    spread: Array  # the objectives' standard deviation over the latest stretch
    steps: int = 0
    sampled: int = 0
    is_settled: bool = False
    pushes: int = 0  # that it took to leave an unstable fixed point
    is_at_rest: bool = False  # the state stands still, or the objectives do if it is hidden
    relaxation: float = 0.0  # then the steps in which a push dies away by a factor of e, if known
    pushed_steps: int = 0

    @classmethod
    def of(cls, stepper: Stepper) -> Self:
        x, watched = stepper.group.block(stepper.rows), len(stepper.system.objectives) + 1
        x[:] = stepper.start()
        is_flow = stepper.abilities.is_autonomous_flow
        samples = np.zeros((_SAMPLES, watched))
        return cls(x, is_flow, samples, np.zeros(watched), np.zeros(watched - 1))


def spin_up(
    stepper: Stepper,
    start: Start,
    steps: int | None,
    stride: int | None = None,
    most: int | None = None,
    leader: Group | None = None,
) -> Iterator[Progress]:
    """Lengthen the spin-up to `steps`; with None, until the orbit has settled, within `most`.

    Groups that each run this for themselves stay in step if they name all their ranks as `leader`.
    """
    if steps is None:
        yield from _until_settled(stepper, start, most, leader or stepper.group)
        return
    while start.steps < steps:
        longest = max(stride or 0, _STRIDE, _RESTART_STRIDE * stepper.hints.restarts)
        count = min(longest, steps - start.steps)
        segment = _advanced(stepper, start, count)
        start.spread = segment.objectives.std(axis=0)
        start.steps += count
        yield Progress(SPIN_UP, start.steps, steps)


def _advanced(stepper: Stepper, start: Start, steps: int) -> Segment:
    """A program changes the state only once its run has ended."""
    with leaving_state_whole(stepper.hints.restarts and stepper.hints.has_state):
        stepper.advance(segment := stepper.segment(start.x, steps), start.steps)
    return segment


def _until_settled(
    stepper: Stepper, start: Start, most: int | None, leader: Group
) -> Iterator[Progress]:
    """Watch the objectives and |x| over rounds of doubling length, until one shows no trend."""
    while not start.is_settled:
        rounds, index = divmod(start.sampled, _SAMPLES)
        before = start.x.copy()
        segment = _advanced(stepper, start, 8 << rounds)
        with np.errstate(all="ignore"):  # an orbit that is blowing up is named at its next step
            start.samples[index] = *segment.objectives.mean(axis=0), stepper.norm(start.x)
            so_far = start.samples[: index + 1, :-1]
            start.spread = np.hypot(segment.objectives.std(axis=0), so_far.std(axis=0))
        np.maximum(start.largest, np.abs(start.samples[index]), out=start.largest)
        start.steps += segment.steps
        start.sampled += 1
        if index + 1 == _SAMPLES:
            is_last = 2 * start.steps > affordable_steps(stepper, 0)
            start.is_settled = leader.broadcast(is_last or _is_level(start.samples, start.largest))
        if has_stopped := leader.broadcast(_has_stopped(stepper, start, before, segment)):
            start.is_settled, start.spread = True, 0 * start.spread
        if most is not None and start.steps + 2 * segment.steps > most and not has_stopped:
            start.is_settled = True
        elif start.is_settled:
            start.is_at_rest = has_stopped and not stepper.hints.has_state
            try_a_push(stepper, start, may_move=start.pushes == 0)
        yield Progress(SPIN_UP, start.steps, 8 * _SAMPLES * ((2 << rounds) - 1))


def _has_stopped(stepper: Stepper, start: Start, before: Array, segment: Segment) -> bool:
    """Objectives alone say less than a whole state does, so they must stay for longer."""
    allowed = STILL * start.largest[:-1]
    if not (np.ptp(segment.objectives, axis=0) <= allowed).all():
        return False
    if stepper.hints.has_state:
        return has_stayed(stepper, before, start.x) and is_steady(stepper, start.x)
    latest = start.samples[np.arange(start.sampled - _STILL_SAMPLES, start.sampled) % _SAMPLES, :-1]
    return start.sampled >= _STILL_SAMPLES and bool((np.ptp(latest, axis=0) <= allowed).all())


def try_a_push(stepper: Stepper, start: Start, may_move: bool) -> None:
    """If the start is steady, learn whether it is at rest. If it is unstable, move on from it."""
    if (push := pushed(stepper, start.x, may_move, start.steps)) is None:
        return
    start.pushed_steps += push.steps
    if push.leaves_for is not None:
        start.x[:], start.is_settled, start.sampled, start.pushes = push.leaves_for, False, 0, 1
    else:
        start.is_at_rest, start.relaxation = True, push.relaxation


def _is_level(samples: Array, largest: Array) -> bool:
    early, late = np.split(samples, 2)
    noise = 1e-11 * largest
    shift = np.abs(early.mean(axis=0) - late.mean(axis=0))
    spread = np.minimum(early.std(axis=0), late.std(axis=0))
    is_steady = np.abs(early.std(axis=0) - late.std(axis=0)) <= 2 * spread + noise
    return bool(((shift <= 1.5 * spread + noise) & is_steady).all())
