"""One rung of the ladder: a set of orbits over one range, and the blocks that they have
recorded."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.orbit.state import DealtRows, Table
from sparsefr.statistics.orbit_means import FEWEST_BLOCKS


@dataclass
class Rung:
    """Orbit i is at the parameters' values plus reach * offsets[i] * the direction of lines[i]."""

    bundle: int
    reach: float
    offsets: list[float]
    lines: list[int]
    states: DealtRows  # none are left once the rung is
    length: int = 0  # steps of each orbit
    block: int = 4  # steps in a block, which doubles as the orbits grow
    blocks: Table = field(default_factory=Table)  # as `orbit_means` takes them
    unfinished: Array | None = None  # the block that is being filled
    rough_since: int = 0  # the length from which every look has found it rough; on rank 0
    error: float | None = None  # relative, at the last look; on rank 0
    blow_up: str = ""  # why it was left, if that is why
    lost_steps: int = 0  # in the blow-up

    def blocks_of(self, objectives: Array) -> Array:
        """The blocks, or the part of one, that objectives of shape (orbit, step, K) make."""
        count, steps, width = objectives.shape
        size = min(self.block, steps)
        values = objectives.reshape(count, steps // size, size, width).transpose(1, 0, 3, 2).copy()
        times = (self.length % self.block + np.arange(size) + 0.5) / self.block - 0.5
        return np.stack([values.sum(axis=3), (values * times).sum(axis=3)], axis=2) / self.block

    def add(self, blocks: Array, steps: int) -> None:
        self.length += steps
        if self.unfinished is not None:
            blocks, self.unfinished = blocks + self.unfinished, None
        if self.length % self.block:
            self.unfinished = blocks
            return
        self.blocks.extend(blocks)
        while len(self.blocks) >= 2 * FEWEST_BLOCKS:
            early, late = self.blocks[:][0::2], self.blocks[:][1::2]
            joined = (early + late) / 2
            joined[:, :, 1] = joined[:, :, 1] / 2 + (late - early)[:, :, 0] / 8
            self.blocks, self.block = Table(joined), 2 * self.block

    def description(self) -> dict[str, Any]:
        names = ("bundle", "reach", "offsets", "lines", "length", "block", "blow_up")
        return {name: getattr(self, name) for name in names}
