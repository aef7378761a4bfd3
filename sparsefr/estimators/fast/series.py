"""What an estimator records along one orbit, which is all that the statistics need."""

from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.records import Record, ResponseSettings


@dataclass(kw_only=True)
class FastSettings(ResponseSettings):
    """The settings in force along one orbit, and what the run has found out about it."""

    method: str
    mode: str
    has_unstable_part: bool
    has_psi: bool  # whether the window is built into the passes
    flow: bool
    store_orbit: bool
    columns: int
    segments: int
    planned_segments: int
    segment_steps: int
    window: int | None
    requested_unstable_dim: int | None
    unstable_dim: int
    relaxed: list[str]
    settled_from: int
    overturned: str
    doubts: list[Any]  # each a `Finding`, as a list
    velocity_error: float
    gave_up: bool

    # From the differences that were to confirm the answer. `FastSummary` describes the first.
    confirmation: dict[str, dict[str, Any]] | None = None
    discrepancy: list[list[float]] | None = None  # (K, P)
    unconfirmed_share: float = 0.0

    # An adjoint's. Its `wrt` has the numbers, and a few sampled directions in each array.
    shapes: dict[str, list[int]] = field(default_factory=dict)  # of all its parameters
    samples: dict[str, list[str]] = field(default_factory=dict)  # the labels of those directions
    margin: int = 0
    e_folds: float = 0.0
    level: list[float] | None = None
    longest_window: int | None = None

    def sample_labels(self) -> set[str]:
        return {label for labels in self.samples.values() for label in labels}

    def parameter_of(self, label: str) -> str:
        """The array that a sampled direction lies in. Any other label stands for itself."""
        return next((name for name, labels in self.samples.items() if label in labels), label)


@dataclass(frozen=True)
class Series:
    """A fast response run of A segments of N steps, with K objectives, P parameters and k columns.

    Rows are segments unless stated. Before the first leg is done, pass 2's arrays are shorter.
    """

    about: FastSettings
    objectives: Array  # (A N, K) after each step
    growth: Array  # (A, k) log diag R
    next_growth: Array  # (A,) the same for the first direction outside the block
    shadowing_length: Array  # (A, P) |v| at the segment's end; for an adjoint (A, K), and |nu|
    sensitivity: Array  # (A, K, P) dPhi . v summed over the segment's steps
    slip: Array  # (A, P) a flow's shift in time, in steps
    trace: Array  # (A, P) U; (A, K P) for the paper's estimator; (A, 0) if not computed

    @classmethod
    def of(cls, record: Record[FastSettings]) -> Self:
        """The series of a record, cut to where pass 2 stands unless that has barely begun."""
        about, arrays = record.about, record.arrays()
        K, P, done = len(about.objectives), len(about.wrt), len(arrays["sensitivity"])
        seen = done if done >= FEWEST_SEGMENTS else len(arrays["growth"])

        def head(name: str, rows: int, *shape: int) -> Array:
            return arrays[name][:rows] if rows else np.empty((0, *shape))

        return cls(
            about,
            head("objectives", seen * about.segment_steps, K),
            head("growth", seen, about.columns),
            head("next_growth", seen),
            head("shadowing_length", done, P),
            head("sensitivity", done, K, P),
            head("slip", done, P),
            head("trace", done, 0)[:, : None if about.unstable_dim else 0],
        )

    @property
    def settings(self) -> dict[str, Any]:
        return self.about.to_dict()

    def arrays(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in SERIES_ARRAYS}


SERIES_ARRAYS = [each.name for each in fields(Series)][1:]
FEWEST_SEGMENTS = 6  # from which an unfinished run is worth reading


def require_long_enough(steps: int, window: int) -> None:
    if steps < 3 * (2 * window + 1):
        raise UsageError(
            f"The run is too short for its window: {steps} steps hold fewer than three windows of "
            f"2 x {window} + 1 steps. Raise --segments, or lower --window."
        )
