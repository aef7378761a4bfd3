"""Which rows of the whole state a rank owns."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sparsefr.arrays import Array

Numbers = NDArray[np.int64]


@dataclass(frozen=True)
class Layout:
    counts: list[int]  # of each rank of the group
    rank: int
    given: Numbers | None = None  # `System.row_numbers`; without it, ranks own rows in turn

    @cached_property
    def first(self) -> int:
        return sum(self.counts[: self.rank])

    def numbers(self) -> Numbers:
        if self.given is None:
            return np.arange(self.first, self.first + self.counts[self.rank])
        return self.given

    @cached_property
    def runs(self) -> list[tuple[int, slice]]:
        """Each stretch of consecutive numbers: its first number, and where this rank keeps it."""
        if self.given is None or not len(self.given):
            return [(self.first, slice(0, self.counts[self.rank]))]
        starts = [0, *(np.flatnonzero(np.diff(self.given) != 1) + 1).tolist()]
        stops = [*starts[1:], len(self.given)]
        return [(int(self.given[a]), slice(a, b)) for a, b in zip(starts, stops, strict=True)]

    def span(self) -> tuple[int, int]:
        """A range that holds all this rank's numbers."""
        ends = [(first, first + part.stop - part.start) for first, part in self.runs]
        return min(low for low, _ in ends), max(high for _, high in ends)

    def randomize(self, block: Array, seed: Sequence[int]) -> None:
        """Fill with numbers that depend on the global row, and not on how the rows are split."""
        columns = block.shape[1] if block.ndim == 2 else 1
        bits, drawn = np.random.PCG64(seed), 0
        generator = np.random.Generator(bits)
        for first, part in self.runs:
            bits.advance((first * columns - drawn) % 2**128)
            generator.random(out=block[part])
            drawn = first * columns + block[part].size
        block -= 0.5
