"""The QR sweep: carry tangents along the orbit, and renormalise them after each segment.

The pilot, the Lyapunov spectrum and both passes of the fast response are this one loop.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sparsefr.arrays import Array
from sparsefr.blocks.block import Block
from sparsefr.orbit.interface import CameToRest, Interface
from sparsefr.orbit.spinup import Start
from sparsefr.records import Table
from sparsefr.stepping.segment import Segment
from sparsefr.stepping.stepper import Stepper


@dataclass
class Blocks:
    """What a sweep carries, after `done` segments. `Segment` defines x, e, v and r."""

    x: Block
    e: Block
    v: Block
    r: Block
    done: int = 0

    @classmethod
    def at(
        cls, stepper: Stepper, x: Block | Array, width: int, v_columns: int = 0, done: int = 0
    ) -> Self:
        block, m = stepper.block, stepper.rows
        blocks = cls(block(m), block(m, width), block(m, v_columns), block(0, m, 0), done)
        blocks.x.set(x)
        return blocks


class QrSweep:
    """Collective. `parameters` names what forces each column of v."""

    def __init__(
        self,
        stepper: Stepper,
        start: Start,
        blocks: Blocks,
        steps: int,
        parameters: Sequence[str | None] = (),
        sensitive: bool = False,
    ) -> None:
        self.stepper, self.start, self.blocks = stepper, start, blocks
        self.segment = stepper.carried(
            blocks.x, steps, blocks.e, blocks.v, blocks.r, parameters, sensitive
        )
        self.interface = Interface(stepper, self.segment, start.is_flow)

    def segments(
        self,
        stop: int,
        advance: Callable[[Segment[Block], int], object] | None = None,
        a: Table | None = None,
        strict: bool = True,
    ) -> Iterator[int]:
        """Yield the number of each segment, once it and the interface after it are done.

        `a` gives v its coefficients along e at each interface. Without it they are zero.
        """
        advance, cross = advance or self._advance, self.interface.cross
        for k in range(self.blocks.done, stop):
            if self.stepper.follows_steps:
                self.interface.came_from = self.blocks.x.host().copy()
            advance(self.segment, k)
            cross(None if a is None else a[k + 1], strict)
            self.blocks.done = k + 1
            yield k

    def _advance(self, segment: Segment[Block], k: int) -> None:
        self.stepper.carry(segment, self.start.steps + k * segment.steps)


def require_moving(speed: Array) -> None:
    """Raise `CameToRest` if a flow's speed falls steadily, as it does towards a steady state."""
    if len(speed) >= 8:
        peaks = np.array([part.max() for part in np.array_split(speed, 4)])
        if (peaks[1:] < 0.7 * peaks[:-1]).all():
            raise CameToRest
