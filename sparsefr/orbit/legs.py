"""Legs: the stretches of orbit that are finished one after another.

The shadowing direction depends on the orbit's future only over a short horizon. So pass 1 need only
run that far ahead of pass 2, and what it kept for a leg can be dropped when the leg is done. Legs
end at segment numbers that do not depend on the run's length, so a run that is resumed or extended
has the bits of an unbroken one.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from sparsefr.arrays import Array
from sparsefr.statistics.averages import average

_E_FOLDS = 14.0  # by which the look-ahead's end effect has decayed where a leg ends
_ENOUGH_E_FOLDS = 7.0
_SHORTEST, _SHORTEST_IF_DEAR, _LONGEST = 128, 64, 4096  # segments
_TRIANGLE_NUMBERS = 1 << 21  # in all the R of a leg


@dataclass
class Legs:
    shortest: int
    longest: int

    @classmethod
    def for_run(cls, columns: int, affordable_segments: int) -> Self:
        shortest = _SHORTEST if affordable_segments > 8 * _SHORTEST else _SHORTEST_IF_DEAR
        longest = min(_LONGEST, _TRIANGLE_NUMBERS // max(columns, 1) ** 2, affordable_segments // 4)
        return cls(shortest, max(longest, shortest))

    def end_after(self, segment: int) -> int:
        """The end of the leg that this segment is in. Legs start short, for an early verdict."""
        end = 0
        while end <= segment and end // 4 < self.longest:
            end += max(end // 4, self.shortest)
        return end + max((segment - end) // self.longest + 1, 0) * self.longest


def horizon(growth: Array, end: int) -> tuple[int, bool]:
    """The segments to look ahead from `end`, given log diag R up to there, and if they suffice."""
    rates, errors = average(growth[max(len(growth) // 10, len(growth) - _LONGEST) :])
    weakest = rates[rates > 3 * errors].min(initial=np.inf)
    segments = min(max(math.ceil(_E_FOLDS / weakest), 4), max(end // 2, 4))
    return segments, bool(segments * weakest > _ENOUGH_E_FOLDS)
