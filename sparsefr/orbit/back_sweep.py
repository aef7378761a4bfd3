"""The QR sweep backwards in time, on the transposed system, and the orbit that it runs along."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from sparsefr.arrays import Array
from sparsefr.blocks.block import Block
from sparsefr.errors import BlockFailed
from sparsefr.orbit.interface import Interface
from sparsefr.orbit.rewind import stretches_of
from sparsefr.orbit.spinup import Start
from sparsefr.records import Rows, Table
from sparsefr.stepping.reversal import Gradient, Reversal
from sparsefr.stepping.stepper import Stepper

_STATE_NUMBERS, _FEWEST_SEGMENTS, _MOST_SEGMENTS = 1 << 25, 64, 4096


def most_segments(stepper: Stepper) -> int:
    """In a leg or a margin, whose states are all kept."""
    return min(max(_STATE_NUMBERS // stepper.total_rows, _FEWEST_SEGMENTS), _MOST_SEGMENTS)


@dataclass
class Track:
    """The orbit at the start of segments `first` to `last`, and its objectives after each step."""

    states: Rows  # (room, m, 1)
    first: int = 0
    last: int = 0
    objectives: Table = field(default_factory=Table)

    @classmethod
    def at(cls, start: Start) -> "Track":
        return cls(start.x.reshape(1, -1, 1).copy())

    def x(self) -> Array:
        """A row for each segment from `first` on."""
        return self.states[:, :, 0]

    def cover(
        self, stepper: Stepper, start: Start, steps: int, first: int, last: int
    ) -> Iterator[None]:
        """Collective. Forget segments before `first`, and go on to `last`, yielding at each."""
        if first > self.first or last - first >= len(self.states):
            kept = self.states[first - self.first : self.last - self.first + 1]
            if last - first >= len(self.states):
                self.states = np.zeros((last - first + 1, stepper.rows, 1))
            for row, state in zip(self.states, kept, strict=False):
                row[:] = state
            self.first = first
            self.objectives.forget_before(first * steps)
        segment = stepper.segment(np.empty(stepper.rows), steps)
        while self.last < last:
            segment.x[:] = self.x()[self.last - first]
            at_rest = stepper.at_rest if stepper.abilities.has("observe") else None
            stepper.advance(segment, start.steps + self.last * steps, at_rest)
            self.objectives.extend(segment.objectives)
            self.last += 1
            self.x()[self.last - first] = segment.x
            yield


@dataclass
class Columns:
    """What a sweep backwards carries. It stands at the start of segment `place` of its track."""

    eps: Block
    nu: Block
    place: int

    @classmethod
    def at(cls, stepper: Stepper, place: int, width: int, nu_columns: int) -> "Columns":
        block = stepper.block
        return cls(block(stepper.rows, width), block(stepper.rows, nu_columns), place)


class BackInterface(Interface):
    """Its e is eps, and its v is nu. In a flow, each column's product with F is set first."""

    def __init__(
        self, stepper: Stepper, columns: Columns, steps: int, is_flow: bool, has_probe: bool
    ):
        names = [*[""] * (columns.nu.shape[1] - has_probe), *[None] * has_probe]
        x = stepper.block(stepper.rows)
        segment = stepper.carried(x, steps, columns.eps, columns.nu, None, names)
        super().__init__(stepper, segment, flow=False)
        self._is_flow, self.along_flow = is_flow, np.zeros(len(names))  # F . nu
        if stepper.root_weights is not None:
            self._root_weights = 1 / stepper.root_weights

    def _keep_admissible(self) -> None:
        stepper, x = self.stepper, self.segment.x
        for block in (self.segment.e, self.segment.v):
            if block.shape[1] and stepper.abilities.has("project_tangents"):
                block.set(stepper.apply("project_tangents_transpose", x, block))
        if self._is_flow:
            F, dual = self.direction()  # the dual is shortest in the adjoint's own norm
            for block, wanted in ((self.segment.e, 0.0), (self.segment.v, self.along_flow)):
                block.add_product(dual, (wanted - F.inner(block)) / self.speed**2)

    def _explain_overflow(self) -> None:
        raise BlockFailed(
            "The adjoint reached NaN or overflow. Try shorter segments (--segment-steps), and run "
            "`sparsefr check` on the system."
        )


def reverse_segment(
    stepper: Stepper, x: Array, steps: int, columns: Columns, is_forced: bool, gradient: Gradient
) -> None:
    """Through the segment that starts at x, without the second-order terms. Collective."""
    stretches, starts = stretches_of(stepper, steps, 0), [stepper.holding(x)]
    for count in stretches[:-1]:
        starts.append(ahead := stepper.block(stepper.rows))
        ahead.set(starts[-2])
        stepper.carry(stepper.carried(ahead, count), 0)
    none = stepper.block(stepper.rows, 0)
    for start, count in zip(starts[::-1], stretches[::-1], strict=True):
        reversal = Reversal(start, none, columns.eps, columns.nu, count, is_forced, 0, gradient)
        stepper.carry_back(reversal)
