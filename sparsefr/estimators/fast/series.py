"""What an estimator records along one orbit, which is all that the statistics need."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.records import Record


@dataclass(frozen=True)
class Series:
    """A fast response run of A segments of N steps, with K objectives, P parameters and k columns.

    Rows are segments unless stated. Before the first leg is done, pass 2's arrays are shorter.
    """

    settings: dict[str, Any]
    objectives: Array  # (A N, K) after each step
    growth: Array  # (A, k) log diag R
    next_growth: Array  # (A,) the same for the first direction outside the block
    shadowing_length: Array  # (A, P) |v| at the segment's end; for an adjoint (A, K), and |nu|
    sensitivity: Array  # (A, K, P) dPhi . v summed over the segment's steps
    slip: Array  # (A, P) a flow's shift in time, in steps
    trace: Array  # (A, P) U; (A, K P) for the paper's estimator; (A, 0) if not computed

    @classmethod
    def of(cls, record: Record) -> Self:
        """The series of a record, cut to where pass 2 stands unless that has barely begun."""
        settings, arrays = record.settings, record.arrays()
        K, P, done = len(settings["objectives"]), len(settings["wrt"]), len(arrays["sensitivity"])
        seen = done if done >= FEWEST_SEGMENTS else len(arrays["growth"])

        def head(name: str, rows: int, *shape: int) -> Array:
            return arrays[name][:rows] if rows else np.empty((0, *shape))

        return cls(
            settings,
            head("objectives", seen * settings["segment_steps"], K),
            head("growth", seen, settings["columns"]),
            head("next_growth", seen),
            head("shadowing_length", done, P),
            head("sensitivity", done, K, P),
            head("slip", done, P),
            head("trace", done, 0)[:, : None if settings["unstable_dim"] else 0],
        )

    def arrays(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in SERIES_ARRAYS}


SERIES_ARRAYS = [field.name for field in fields(Series)][1:]
FEWEST_SEGMENTS = 6  # from which an unfinished run is worth reading


def require_long_enough(steps: int, window: int) -> None:
    if steps < 3 * (2 * window + 1):
        raise UsageError(
            f"The run is too short for its window: {steps} steps hold fewer than three windows of "
            f"2 x {window} + 1 steps. Raise --segments, or lower --window."
        )
