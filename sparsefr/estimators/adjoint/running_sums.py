"""The sums from which an array's gradient and its error bar come, without a series for each entry.

The window is chosen only at the end, so the unstable part is summed for a ladder of them. The
segments are summed in short batches, of which only the sums and the squares are kept.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sparsefr.arrays import Array
from sparsefr.estimators.fast.samples import running_sum, window_sums
from sparsefr.records import EntryRows
from sparsefr.statistics.averages import bump_weights

_RUNGS = 8
COLUMNS_PER_OBJECTIVE = 4 * _RUNGS + 3


def window_ladder(window: int | None, margin_steps: int) -> list[int]:
    """Correlations decay about as fast as end effects do, so twice the margin is ample."""
    top = (2 * margin_steps - 1).bit_length()
    return [2**j for j in range(max(top + 1 - _RUNGS, 0), top + 1)] if window is None else [window]


class Weights(NamedTuple):
    """For each segment of a leg."""

    psi: Array  # (segments, windows, K)
    smooth: Array  # a bump over the leg, for a steady or periodic orbit
    contrast: Array  # half the difference between a bump over each half of it


@dataclass
class RunningSums:
    """Each array has a row for each entry. `batch`, `total` and `squares` have the K columns of the
    shadowing part, and then those of the unstable part at each window."""

    start: int  # the first segment
    windows: list[int]
    batch_length: int
    is_regular: bool
    batch: EntryRows
    total: EntryRows
    squares: EntryRows  # of whole batches; if regular, the sum under `Weights.contrast`
    products: EntryRows  # of the shadowing part with each unstable one, over whole batches
    slip: EntryRows
    trace: EntryRows
    segments: int = 0

    @classmethod
    def empty(
        cls, start: int, rows: int, count: int, windows: list[int], batch: int, is_regular: bool
    ) -> "RunningSums":
        wide = count * (1 + len(windows))
        widths = dict(batch=wide, total=wide, squares=wide, products=wide - count, slip=1, trace=1)
        arrays: dict[str, Any] = {name: np.zeros((rows, width)) for name, width in widths.items()}
        return cls(start, windows, batch, is_regular, **arrays)

    def weights_for(
        self, centred: Array, first: int, count: int, steps: int, is_flow: bool
    ) -> Weights:
        """The leg's `count` segments begin at step `first` of the centred objectives."""
        psi = np.zeros((count, len(self.windows), centred.shape[1]))
        for k, running in enumerate(running_sum(centred)):
            for j, window in enumerate(self.windows):
                psi[:, j, k] = window_sums(running, first, count, steps, window, is_flow)
        halves = np.concatenate([bump_weights(count // 2), -bump_weights(count - count // 2)])
        return Weights(psi, count * bump_weights(count), count * halves / 2)

    def add(self, shadowing: Array, slip: Array, trace: Array, weights: Weights, k: int) -> None:
        """Segment k of the leg. `slip` and `trace` have one column, or none."""
        count, weight = shadowing.shape[1], weights.smooth[k] if self.is_regular else 1.0
        self.segments += 1
        if slip.size:
            self.slip += weight * slip
        if self.is_regular:
            self.total += weight * shadowing
            self.squares += weights.contrast[k] * shadowing
            return
        self.batch[:, :count] += shadowing
        if self.windows:
            self.trace += trace
            self.batch[:, count:] += trace * weights.psi[k].ravel()
        if self.segments % self.batch_length == 0:
            self.total += self.batch
            for_each_window = np.tile(self.batch[:, :count], len(self.windows))
            self.products += self.batch[:, count:] * for_each_window
            self.squares += np.square(self.batch, out=self.batch)
            self.batch.fill(0.0)
