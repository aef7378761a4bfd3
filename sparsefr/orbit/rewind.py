"""The forward block e, in reverse order, from a few snapshots.

The snapshots follow the binomial schedule of Griewank and Walther (ACM TOMS 26, 2000), which
repeats the fewest steps. Each move depends only on the snapshots at hand, and not on a plan that
was made at the start, so the schedule carries on from any checkpoint.

Only the span of e matters, and that forgets its start within a margin. So a large system cuts the
orbit into windows, and starts e afresh a margin before each. Short windows need fewer snapshots.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from math import comb

import numpy as np

from sparsefr.arrays import Array
from sparsefr.blocks.block import Block
from sparsefr.orbit.interface import Interface
from sparsefr.stepping.stepper import Stepper

_FEWEST_SNAPSHOTS, _USUAL_SNAPSHOTS, _MOST_SNAPSHOTS = 3, 10, 256
_SNAPSHOT_NUMBERS = 1 << 24  # so few that saving memory is not worth any time
_SLOWER = 1.25  # the most by which saving memory may lengthen the steps forwards
_TAPE_NUMBERS, _FEWEST_STATES = 1 << 22, 64


def snapshot_count(stepper: Stepper, columns: int) -> int:
    """The most snapshots that a run will keep."""
    return max(_fitting(stepper, columns), _USUAL_SNAPSHOTS)


def _fitting(stepper: Stepper, columns: int) -> int:
    return min(_SNAPSHOT_NUMBERS // (stepper.total_rows * (columns + 1)), _MOST_SNAPSHOTS)


def schedule_for(segments: int, places: int, margin: int, fitting: int) -> tuple[int, int]:
    """The snapshots to keep, and the segments in a window. A segment has so many `places`."""
    if fitting >= _USUAL_SNAPSHOTS or margin >= segments:
        return max(fitting, _USUAL_SNAPSHOTS), segments
    allowed = _SLOWER * _moves(segments * places, _USUAL_SNAPSHOTS) / segments
    for count in range(max(fitting, _FEWEST_SNAPSHOTS), _USUAL_SNAPSHOTS):
        moves, window = min(
            ((_moves(window * places, count) + margin * places) / window, window)
            for window in range(1, segments + 1)
        )
        if moves <= allowed:
            return count, window
    return _USUAL_SNAPSHOTS, segments


def _repeats(places: int, snapshots: int) -> int:
    """The most often that any one move is made, to visit so many places in reverse."""
    return next(n for n in range(places + 1) if comb(snapshots + n, snapshots) >= places)


def _moves(places: int, snapshots: int) -> int:
    repeats = _repeats(places, snapshots)
    return repeats * places - comb(snapshots + repeats, snapshots + 1)


def stretches_of(stepper: Stepper, steps: int, columns: int) -> list[int]:
    """A segment's steps in stretches, each short enough for a system to keep on tape."""
    numbers = stepper.total_rows * (1 if stepper.system.dt is None else 4)
    most = _TAPE_NUMBERS // (numbers * (columns + 8 * (columns > 0) + 1))
    most = max(most, 1 if columns else _FEWEST_STATES * stepper.total_rows // numbers)
    return [min(most, steps - done) for done in range(0, steps, most)]


def first_move(places: int, snapshots: int) -> int:
    """How far to go before the next snapshot, to visit so many places in reverse."""
    repeats = _repeats(places, snapshots)
    ahead = comb(snapshots - 1 + repeats, snapshots - 1)  # that one snapshot fewer can serve
    return max(places - ahead, comb(snapshots + repeats - 2, snapshots) if repeats > 1 else 1, 1)


@dataclass
class Snapshot:
    x: Block
    e: Block
    place: int  # in stretches
    goal: int  # the place that it is on its way to


@dataclass
class Snapshots:
    stack: list[Snapshot] = field(default_factory=list)
    scale: Array | None = None  # multiplies e within
    scaled_segment: int = -1  # this segment


class Rewind:
    """Collective. `states` has x at the start of each segment, counted from 0.

    `span` is the number of segments to go through, and that of a margin. Without it, there are no
    windows.
    """

    def __init__(
        self,
        stepper: Stepper,
        states: Array,
        steps: int,
        columns: int,
        kept: Snapshots,
        span: tuple[int, int] | None = None,
    ) -> None:
        self.stepper, self._states, self._kept, self._columns = stepper, states, kept, columns
        self.stretches = stretches_of(stepper, steps, columns)
        (segments, self._margin), self._spare = span or (len(states),) * 2, list[Snapshot]()
        room = _fitting(stepper, columns)
        self._count, self._window = schedule_for(segments, len(self.stretches), self._margin, room)
        self._segment = stepper.carried(
            stepper.block(stepper.rows), 0, stepper.block(stepper.rows, columns)
        )
        self._interface = Interface(stepper, self._segment, flow=False)
        self._objectives = np.empty((steps, len(stepper.system.objectives)))

    def reach(self, place: int) -> Iterator[None]:
        """Bring the last snapshot to a place, and forget later ones. Yields between segments."""
        stack = self._kept.stack
        while stack and stack[-1].goal > place:
            self._spare.append(stack.pop())
        if not stack:
            stack.append(self._start_of_window(place))
        while (last := stack[-1]).place < place:
            if last.place == last.goal:
                move = first_move(place - last.place + 1, max(self._count - len(stack), 1))
                stack.append(last := self.copy_of(last))
                last.goal += move
            self._advance(last)
            if last.place % len(self.stretches) == 0:
                yield

    def _start_of_window(self, place: int) -> Snapshot:
        first, places = self._spare.pop() if self._spare else self._new(), len(self.stretches)
        segment = place // places // self._window * self._window
        first.place, first.goal = max(segment - self._margin, 0) * places, segment * places
        first.x.set(self._states[first.place // places])
        self._segment.x, self._segment.e = first.x, first.e
        self._interface.start()
        return first

    def last(self) -> Snapshot:
        return self._kept.stack[-1]

    def end_of_segment(self) -> Block:
        """e at the end of the last snapshot's segment. It lasts until the next move."""
        self._spare.append(end := self.copy_of(self.last()))
        self._step(end, 1)
        return end.e

    def scale_segment(self, scale: Array) -> None:
        """Multiply e by a matrix, all through the segment that the last snapshot is in."""
        kept, count = self._kept, len(self.stretches)
        kept.scale, kept.scaled_segment = scale, self.last().place // count
        for snapshot in kept.stack:
            if snapshot.place // count == kept.scaled_segment:
                snapshot.e.multiply(scale)

    def copy_of(self, snapshot: Snapshot) -> Snapshot:
        copy = self._spare.pop() if self._spare else self._new()
        copy.x.set(snapshot.x)
        copy.e.set(snapshot.e)
        copy.place = copy.goal = snapshot.place
        return copy

    def _new(self) -> Snapshot:
        block, rows = self.stepper.block, self.stepper.rows
        return Snapshot(block(rows), block(rows, self._columns), 0, 0)

    def _step(self, snapshot: Snapshot, most: int) -> None:
        """By so many stretches, or to the segment's end."""
        stretches = self.stretches[snapshot.place % len(self.stretches) :][:most]
        segment, steps = self._segment, sum(stretches)
        segment.x, segment.e = snapshot.x, snapshot.e
        segment.objectives, segment.forcing = self._objectives[:steps], np.empty((steps, 0))
        self.stepper.carry(segment, 0)
        snapshot.place += len(stretches)

    def _advance(self, snapshot: Snapshot) -> None:
        self._step(snapshot, snapshot.goal - snapshot.place)
        segment, inside = divmod(snapshot.place, len(self.stretches))
        if not inside:
            snapshot.x.set(self._states[segment])
            self._interface.cross(strict=False)
            if segment == self._kept.scaled_segment and self._kept.scale is not None:
                snapshot.e.multiply(self._kept.scale)
