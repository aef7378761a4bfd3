"""One orbit's samples: per-segment numbers whose averages are the estimates."""

from functools import cached_property

import numpy as np

from sparsefr.arrays import Array
from sparsefr.statistics.averages import average, regular_average
from sparsefr.statistics.series import Series

_E_FOLDS = 9.0  # how far an end effect decays before a segment is kept
_REGULAR_E_FOLDS = 25.0  # without chaos, no noise hides what is left


class Samples:
    """Samples cover the `kept` segments, away from the ends where e, v and r have not converged."""

    def __init__(self, series: Series) -> None:
        self.series, self.settings = series, series.settings
        self.steps: int = self.settings["segment_steps"]
        self.unstable_dim: int = self.settings["unstable_dim"]
        self.has_psi = self.settings["has_psi"]
        self.has_trace = series.trace.shape[1] > 0
        self.total = len(series.sensitivity) or len(series.growth)
        self.is_regular = self.unstable_dim == 0
        self.average = regular_average if self.is_regular else average
        growth = np.column_stack([series.growth, series.next_growth])
        self.kept, self.ends_converged = self._discard_ends(growth)
        # Legs that ran on choices since overturned are left out, if most of the run remains.
        unsettled = 0 if self.settings["relaxed"] else self.settings["settled_from"]
        self.is_settled = 2 * unsettled <= self.total
        if unsettled and self.is_settled:
            self.kept = slice(min(self.kept.start + unsettled, self.kept.stop - 1), self.kept.stop)
        self.growth = growth[self.kept]  # of each column, and of the first direction beyond them
        self.segments = np.arange(self.total)[self.kept]
        self.length = len(self.segments) * self.steps

        # Subtracting a value first makes a constant objective centre to exactly zero.
        origin = series.objectives[-1]
        by_segment = (series.objectives - origin).reshape(-1, self.steps, len(origin)).mean(axis=1)
        offset, error = self.average(by_segment[self.kept])
        self.mean = origin + offset, error
        self.centred = series.objectives - origin - offset
        self.centred_by_segment = by_segment - offset

    def _discard_ends(self, growth: Array) -> tuple[slice, bool]:
        total = self.total
        rates = growth[len(growth) // 4 :].mean(axis=0)  # per segment
        decay = max(-rates[rates <= 0].max(initial=-np.inf), 1e-9)
        if self.is_regular:
            head = min(int(_REGULAR_E_FOLDS / decay) + 1, total // 2, max(total - 2, 0))
            return slice(head, max(total - 1, 1)), head * decay > _E_FOLDS
        rise = rates[rates > 0].min(initial=np.inf)
        # A random column holds only 1 / sqrt(M) of any one direction.
        wanted = np.array(
            [(_E_FOLDS + np.log(self.settings["unknowns"]) / 2) / decay, _E_FOLDS / rise]
        )
        window = -(-self.settings["window"] // self.steps) if self.has_psi else 0
        head, tail = np.minimum(np.ceil(wanted) + np.array([window + 1, 0]), total // 6).astype(int)
        converged = min(head * decay, tail * rise) > _E_FOLDS / 3
        return slice(int(head), max(total - max(int(tail), 1), 1)), bool(converged)

    def exponents(self) -> tuple[Array, Array]:
        """Per step, in the order of the columns."""
        return average(self.growth[:, :-1] / self.steps)

    @cached_property
    def shadowing(self) -> Array:
        """(n, K, P)"""
        samples = self.series.sensitivity[self.kept]
        if self.settings["flow"] and self.total > 1:
            slip = self.series.slip[self.kept]
            # Phi at the interface, with the terms that turn the plain sum over steps into an
            # integral: those of the trapezoid rule, and its first Euler-Maclaurin correction.
            end = (self.segments + 1) * self.steps - 1
            before, at, after = (self.centred[np.maximum(end + n, 0)] for n in (-1, 0, 1))
            samples = samples + ((5 * at + 2 * after - before) / 6)[:, :, None] * slip[:, None, :]
            # This averages to zero, and carries the uncertainty of mean Phi into the error bar.
            samples = samples - self.centred_by_segment[self.kept, :, None] * self.average(slip)[0]
        return samples / self.steps

    def unstable(self, objective: int, window: int) -> Array:
        """(n, P). The paper's estimator has its window built in."""
        trace, count = self.series.trace[self.kept], self.series.slip.shape[1]
        if not self.has_trace:
            return np.zeros((len(self.segments), count))
        if self.has_psi:
            return trace[:, objective * count : (objective + 1) * count] / self.steps
        # Centring on sample means takes the window's share of the orbit out of a covariance.
        span = self.steps + (4 / 3 if self.settings["flow"] else 2) * window
        psi = self._psi(objective, window) / max(1 - span / self.length, 0.5)
        return (trace - trace.mean(axis=0)) * psi[:, None] / self.steps

    @cached_property
    def _running_sums(self) -> Array:
        """(K, A N + 1). Phi counts as its mean before the kept segments, where it may drift."""
        centred = self.centred.T.copy()
        centred[:, : self.kept.start * self.steps] = 0.0
        return np.cumsum(np.pad(centred, ((0, 0), (1, 0))), axis=1)

    def _psi(self, objective: int, window: int) -> Array:
        """Phi - mean Phi summed over each segment, widened by the window on each side."""
        # A flow's correlations oscillate, so it averages over the windows from W / 3 to W.
        shortest = window // 3 if self.settings["flow"] else window
        weights = np.hanning(window - shortest + 3)[1:-1]
        weights = np.pad(weights / weights.sum(), (0, -len(weights) % self.steps))
        running = np.pad(self._running_sums[objective], (window, window + self.steps), mode="edge")

        def smoothed(offset: int) -> Array:
            """weights . running, from `offset` steps after the start of each kept segment."""
            start, count = window + self.kept.start * self.steps + offset, len(self.segments)
            pieces = weights.reshape(-1, self.steps)
            rows = running[start:][: (count + len(pieces) - 1) * self.steps].reshape(-1, self.steps)
            return sum((rows[j : j + count] @ piece for j, piece in enumerate(pieces)), np.zeros(1))

        return smoothed(self.steps + shortest) - smoothed(-window)
