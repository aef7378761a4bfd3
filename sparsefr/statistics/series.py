"""The per-segment record of one orbit, which is all that the statistics need."""

from dataclasses import dataclass, fields
from typing import Any

from sparsefr.arrays import Array
from sparsefr.errors import UsageError


@dataclass(frozen=True)
class Series:
    """A segments of N steps, with K objectives, P parameters and k columns.

    Rows are segments unless stated. In an unfinished run, pass 2's arrays are shorter.
    """

    settings: dict[str, Any]
    objectives: Array  # (A N, K) after each step
    growth: Array  # (A, k) log diag R
    next_growth: Array  # (A,) the same for the first direction outside the block
    shadowing_length: Array  # (A, P) |v| at the segment's end
    sensitivity: Array  # (A, K, P) dPhi . v summed over the segment's steps
    slip: Array  # (A, P) a flow's shift in time, in steps
    trace: Array  # (A, P) U; (A, K P) for the paper's estimator; (A, 0) if not computed

    def arrays(self) -> dict[str, Array]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "settings"}


def require_long_enough(steps: int, window: int) -> None:
    if steps < 3 * (2 * window + 1):
        raise UsageError(
            f"The run is too short for its window: {steps} steps hold fewer than three windows of "
            f"2 x {window} + 1 steps. Raise --segments, or lower --window."
        )
