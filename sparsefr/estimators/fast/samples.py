"""One orbit's samples: per-segment numbers whose averages are the estimates."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.estimators.fast.series import Series
from sparsefr.statistics.averages import average, bump_weights, pool, regular_average
from sparsefr.statistics.grouping import Pair

_E_FOLDS = 9.0  # how far an end effect decays before a segment is kept
_REGULAR_E_FOLDS = 25.0  # without chaos, no noise hides what is left
ENOUGH_E_FOLDS = 7.0  # over an adjoint's margin
_STENCIL = 8
_CANCELLING = 0.1


class Samples:
    """Samples cover the `kept` segments, away from the ends where e, v and r have not converged."""

    def __init__(self, series: Series) -> None:
        self.series, self.about = series, series.about
        self.steps = self.about.segment_steps
        self.unstable_dim = self.about.unstable_dim
        self.is_adjoint = self.about.mode == "adjoint"
        # What each shadowing direction belongs to.
        self.directions = self.about.objectives if self.is_adjoint else self.about.wrt
        self.has_psi = self.about.has_psi
        self.has_trace = series.trace.shape[1] > 0
        self.total = len(series.sensitivity) or len(series.growth)
        self.is_regular = self.unstable_dim == 0
        self.average = regular_average if self.is_regular else average
        columns = [*series.growth.T, series.next_growth]  # views, since a copy would be large
        self.end_effect = 0.0  # the share of v that is still missing, on average
        self.kept, self.ends_converged = self._discard_ends(columns)
        # Legs that ran on choices since overturned are left out, if most of the run remains.
        unsettled = 0 if self.about.relaxed else self.about.settled_from
        self.is_settled = 2 * unsettled <= self.total
        if unsettled and self.is_settled:
            self.kept = slice(min(self.kept.start + unsettled, self.kept.stop - 1), self.kept.stop)
        # Of each column, and then of the first direction beyond them.
        self.growth = [column[self.kept] for column in columns]
        self.segments = np.arange(self.total)[self.kept]
        self.length = len(self.segments) * self.steps

        # Subtracting a value first makes a constant objective centre to exactly zero.
        origin = series.objectives[-1]
        self.centred = series.objectives - origin
        by_segment = self.centred.reshape(-1, self.steps, len(origin)).mean(axis=1)
        by_step = self.centred[self.kept.start * self.steps : self.kept.stop * self.steps]
        # A cycle's harmonics would beat with the segments.
        offset, error = self.average(by_step if self.is_regular else by_segment[self.kept])
        self.mean = origin + offset, error
        self.centred -= offset
        self.centred_by_segment = by_segment - offset

    def _discard_ends(self, growth: list[Array]) -> tuple[slice, bool]:
        total = self.total
        if self.is_adjoint:  # its margins lie outside the series
            self.end_effect = float(np.exp(-self.about.e_folds))
            return slice(0, total), self.about.e_folds >= ENOUGH_E_FOLDS
        rates = np.array([each[len(each) // 4 :].mean() for each in growth])  # per segment
        decay = max(-rates[rates <= 0].max(initial=-np.inf), 1e-9)
        if self.is_regular:
            head = min(int(_REGULAR_E_FOLDS / decay) + 1, total // 2, max(total - 2, 0))
            return slice(head, max(total - 1, 1)), head * decay > _E_FOLDS
        rise = rates[rates > 0].min(initial=np.inf)
        # A random column holds only 1 / sqrt(M) of any one direction.
        to_decay = (_E_FOLDS + np.log(self.about.unknowns) / 2) / decay
        wanted = np.array([to_decay, _E_FOLDS / rise])
        window = -(-(self.about.window or 0) // self.steps) if self.has_psi else 0
        head, tail = np.minimum(np.ceil(wanted) + np.array([window + 1, 0]), total // 6).astype(int)
        self.end_effect = float(np.exp(-head * decay) / max(decay * (total - head - tail), 1.0))
        converged = min(head * decay, tail * rise if rise < np.inf else rise) > _E_FOLDS / 3
        return slice(int(head), max(total - max(int(tail), 1), 1)), bool(converged)

    @cached_property
    def exponents(self) -> Array:
        """The Lyapunov exponents per step, and their errors, for the columns of `growth`."""
        return np.transpose([*map(average, self.growth)]) / self.steps

    @cached_property
    def shadowing(self) -> Array:
        """(n, K, P)"""
        samples = self.series.sensitivity[self.kept]
        if self.about.flow and self.total > 1:
            slip = self.series.slip[self.kept]
            if self.is_adjoint:  # it has done the rest itself, with a stand-in for mean Phi
                level = (np.array(self.about.level) - self.mean[0])[None]
            else:
                level = self._at_interfaces(_STENCIL)
            samples = samples + level[:, :, None] * slip[:, None, :]
            if self.is_regular and not self.is_adjoint:
                samples = _without_uneven_slips(samples, slip, level)
            # This averages to zero, and carries the uncertainty of mean Phi into the error bar.
            samples = samples - self.centred_by_segment[self.kept, :, None] * self.average(slip)[0]
        return samples / self.steps

    def _at_interfaces(self, reach: int) -> Array:
        return at_interfaces(self.centred, (self.segments + 1) * self.steps - 1, reach)

    def known_bias(self, shadowing: Array) -> Array:
        """(K, P): a bound on the bias from the run's ends, from a flow's long steps, and from
        any disagreement with the difference that was to confirm the answer."""
        share = self.end_effect + self.about.unconfirmed_share
        bias = np.abs(shadowing) * share + np.abs(self.about.discrepancy or 0.0)
        if not (self.about.flow and self.total > 1):
            return bias
        slip = self.series.slip[self.kept]
        coarser = self._at_interfaces(_STENCIL) - self._at_interfaces(_STENCIL - 2)
        quadrature = self.average(coarser[:, :, None] * slip[:, None, :])[0] / self.steps
        # A slip along a wrong velocity moves v off the orbit. In chaos most of that cancels.
        pace = np.diff(self.centred[self.kept.start * self.steps :], axis=0).std(axis=0)
        typical_slip = np.sqrt((slip**2).mean(axis=0))
        off_course = self.about.velocity_error * np.outer(pace, typical_slip)
        factor = 2.0 if self.is_regular else _CANCELLING
        return bias + 2 * np.abs(quadrature) + off_course * factor

    def unstable(self, objective: int, window: int) -> Array:
        """(n, P): the unstable part of each segment. The paper's form ignores the `window`."""
        trace, count = self.series.trace[self.kept], self.series.slip.shape[1]
        if not self.has_trace:
            return np.zeros((len(self.segments), count))
        if self.has_psi:
            return trace[:, objective * count : (objective + 1) * count] / self.steps
        place = (self.kept.start * self.steps, len(self.segments), self.steps)
        psi = window_sums(self._running_sums[objective], *place, window, self.about.flow)
        # Centring on sample means takes the window's share of the orbit out of a covariance.
        psi = psi / max(1 - self.span(window) / self.length, 0.5)
        return (trace - trace.mean(axis=0)) * psi[:, None] / self.steps

    def span(self, window: int) -> float:
        """The steps that psi is a sum over."""
        return self.steps + (4 / 3 if self.about.flow else 2) * window

    @cached_property
    def _running_sums(self) -> Array:
        """Sums of Phi less its mean. They leave out the first segments, where Phi may drift."""
        return running_sum(self.centred, self.kept.start * self.steps)


def _without_uneven_slips(samples: Array, slip: Array, level: Array) -> Array:
    """The samples that a cycle would give if it slipped equally in every segment.

    The difference telescopes. But it changes sharply round the cycle, and so would beat with the
    segments. The mean slip is fitted, as the one that leaves the samples smallest.
    """
    count, weights = len(samples), bump_weights(len(samples))

    def gained(ahead: Array) -> Array:
        ends = level[:, :, None] * (ahead - weights @ ahead)[:, None, :]
        return np.diff(ends, axis=0, prepend=ends[:1])

    even, by_drift = samples - gained(slip.cumsum(axis=0)), gained(np.arange(1.0 * count)[:, None])
    centred = by_drift - np.tensordot(weights, by_drift, 1)
    along, size = (np.tensordot(weights, centred * each, 1) for each in (even, centred))
    return np.asarray(even - by_drift * along / (size + 1e-300))


def running_sum(centred: Array, first: int = 0) -> Array:
    """(K, steps + 1). It is 0 until the `first` step."""
    running = np.zeros((centred.shape[1], len(centred) + 1))
    np.cumsum(centred[first:].T, axis=1, out=running[:, first + 1 :])
    return running


def window_sums(
    running: Array, first: int, count: int, steps: int, window: int, is_flow: bool
) -> Array:
    """psi: Phi - mean Phi summed over each of `count` segments from step `first`, and over the
    window on each side."""
    # A flow's correlations oscillate, so it averages over the windows from W / 3 to W.
    shortest = window // 3 if is_flow else window
    weights = np.hanning(window - shortest + 3)[1:-1]
    pieces = np.pad(weights / weights.sum(), (0, -len(weights) % steps)).reshape(-1, steps)
    running = np.pad(running, (window, window + steps), mode="edge")

    def smoothed(offset: int) -> Array:
        """weights . running, from `offset` steps after the start of each segment."""
        length = (count + len(pieces) - 1) * steps
        rows = running[window + first + offset :][:length].reshape(-1, steps)
        return sum((rows[j : j + count] @ piece for j, piece in enumerate(pieces)), np.zeros(1))

    return smoothed(steps + shortest) - smoothed(-window)


def at_interfaces(centred: Array, ends: Any, reach: int = _STENCIL) -> Array:
    """(n, K): what a slip of one step, after each of `ends`, adds to the sum of Phi - mean Phi.

    That is the slope of the running sum, by a central difference over `reach` steps each way.
    """
    j = np.arange(1, reach + 1)
    slope = -((-1.0) ** j) / j * np.cumprod((reach + 1 - j) / (reach + j))
    after = np.cumsum(slope[::-1])[::-1]  # the weights of the steps that follow the interface
    pairs = (centred.take([ends + n, ends + 1 - n], axis=0, mode="clip").sum(axis=0) for n in j)
    return sum((weight * pair for weight, pair in zip(after, pairs, strict=True)), np.zeros(1))


def pairs(orbit: Samples) -> list[tuple[int, int, Pair]]:
    objectives, parameters = enumerate(orbit.about.objectives), enumerate(orbit.about.wrt)
    return [(k, p, (phi, gamma)) for (k, phi), (p, gamma) in product(objectives, parameters)]


def parts_of(orbits: Sequence[Samples], windows: Mapping[Pair, int], were_chosen: bool) -> Array:
    """(3, 2, K, P): the shadowing part, the unstable part and their difference, each as a value and
    an error. `were_chosen` says that the windows came from these same samples."""
    about, lengths = orbits[0].about, [orbit.length for orbit in orbits]

    def estimate(samples: Sequence[Array]) -> Array:
        parts = [orbit.average(s) for orbit, s in zip(orbits, samples, strict=True)]
        value, error = pool(parts, lengths)
        # Tangents from differences have a bias, which shows where there is no noise to hide it.
        return np.array([value, np.hypot(error, 100 * about.precision * value)])

    def with_unstable(along: list[Array], k: int, p: int, steps: int) -> Array:
        across = [orbit.unstable(k, steps)[:, p] for orbit in orbits]
        remainders = [s - u for s, u in zip(along, across, strict=True)]
        return np.array([estimate(across), estimate(remainders)])

    parts = np.zeros((3, 2, len(about.objectives), len(about.wrt)))
    for k, p, pair in pairs(orbits[0]):
        along = [orbit.shadowing[:, k, p] for orbit in orbits]
        parts[0, :, k, p] = estimate(along)
        if about.has_unstable_part:
            parts[1:, :, k, p] = with_unstable(along, k, p, windows[pair])
            if were_chosen:
                # That spreads the estimate about as much as the next longer window would.
                wider = with_unstable(along, k, p, math.ceil(math.sqrt(2) * windows[pair]))
                parts[1:, 1, k, p] = np.fmax(parts[1:, 1, k, p], wider[:, 1])
    return parts


def known_bias(orbits: Sequence[Samples], parts: Array) -> Array:
    return np.asarray(np.max([orbit.known_bias(parts[0, 0]) for orbit in orbits], axis=0))
