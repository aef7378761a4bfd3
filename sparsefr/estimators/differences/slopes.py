"""From the records of differences to the slope by each entry of the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparsefr.arrays import Array
from sparsefr.estimators.differences.curve import Curve
from sparsefr.estimators.differences.reading import Doubt, Reading, has_both_ends, readable
from sparsefr.estimators.differences.state import Bundle, DifferencesRecord, Orbit, Span, bundles_in


@dataclass
class Fitted:
    """The curves of all the objectives over one range."""

    reading: Reading
    curves: list[Curve]
    mean: Array  # (2, K): the averages at the parameters' own values, and their errors
    doubt_of_shape: Doubt | None = None  # of the run's last range

    @classmethod
    def of(cls, reading: Reading, is_suspect: bool = False) -> "Fitted":
        """`is_suspect` says that the system is of a kind whose averages are seldom smooth."""
        signs = reading.bundle.was_rough + reading.has_window
        signs += 2 * (is_suspect and not reading.is_regular)
        curves = [reading.curve(k, signs) for k in range(len(reading.swings))]
        return cls(reading, curves, np.array([[c.level, c.level_error] for c in curves]).T)

    def gradient(self) -> Array:
        """(2, K, P): values and errors. Entries that the bundle does not move have no information,
        which is an infinite error."""
        return self._by_entry(np.array([[c.slope, c.error] for c in self.curves]).swapaxes(0, 1))

    def change(self) -> Array:
        """(2, K, P): the same for the measured change from one end of the range to the other.

        Rough averages may be those of orbits that are stuck in different states, and another pair
        would then measure another change. So that error includes the roughness.
        """
        slopes, errors = self.reading.secants()
        if self.doubt_of_shape in (Doubt.ROUGH, Doubt.SUSPECT):
            jitters = np.array([[curve.jitter()] for curve in self.curves])
            errors = np.hypot(errors, jitters / np.ptp(self.reading.span))
        widths = np.ptp(self.interval(), axis=0) + 1e-300
        return self._by_entry(np.array([slopes, errors])) * widths

    def _by_entry(self, by_line: Array) -> Array:
        directions = self.reading.bundle.directions[:]
        squares = (directions**2).sum(axis=0)
        inverse = directions / np.where(squares > 0, squares, 1.0)  # the columns are orthogonal
        error = np.where(squares > 0, np.sqrt(by_line[1] ** 2 @ inverse**2), np.inf)
        return np.array([by_line[0] @ inverse, error])

    def interval(self) -> Array:
        """(2, P): the least and the greatest shift of each entry, at the range's ends."""
        moves = np.multiply.outer(self.reading.span, self.reading.bundle.directions[:])
        return np.array([moves.min(axis=(0, 1)), moves.max(axis=(0, 1))])

    def judged(self) -> "Fitted":
        """This fit if the curve is smooth. If not, that of the widest range, which is surest."""
        if (doubt := self._doubt_of_shape()) is None:
            return self
        last = self.reading
        spans = sorted(_whole_spans(last.bundle, last.every_orbit), key=np.ptp, reverse=True)
        readings = (replace(last, span=span) for span in spans if not last.doubt_of_length)
        widest = next((reading for reading in readings if not reading.doubt_of_length), last)
        return replace(Fitted.of(widest, is_suspect=True), mean=self.mean, doubt_of_shape=doubt)

    def _doubt_of_shape(self) -> Doubt | None:
        reading, curves = self.reading, list(enumerate(self.curves))
        if any(reading.is_on_a_tooth(k, curve) for k, curve in curves):
            return Doubt.TOOTH
        curves = [(k, curve) for k, curve in curves if not reading.is_flat[k]]
        if any(reading.misses_the_centre(k, curve) for k, curve in curves):
            return Doubt.ROUGH
        if rough := [k for k, curve in curves if curve.chance_of_roughness() > 0.5]:
            is_seen = any(reading.curve(k).chance_of_roughness() > 0.5 for k in rough)
            return Doubt.ROUGH if is_seen else Doubt.SUSPECT
        return Doubt.KINK if any(curve.chance_of_kink() > 0.7 for _, curve in curves) else None


def ranges_in(record: DifferencesRecord, last_only: bool = False) -> list[list[Reading]]:
    """For each bundle, the ranges that it has run over, in order."""
    swings, wanted = np.array(record.about.spread), slice(-1 if last_only else 0, None)
    return [
        [Reading(bundle, orbits, span, swings) for span in _whole_spans(bundle, orbits)[wanted]]
        for bundle, orbits in bundles_in(record)
    ]


def _whole_spans(bundle: Bundle, orbits: Sequence[Orbit]) -> list[Span]:
    """The ranges that have orbits at both ends, cut back to where the solver still runs."""
    low, high = bundle.room
    allowed = [0.0, *(o.shift for o in readable(orbits) if low <= o.shift <= high)]
    spans = [
        [a if a >= low else min(allowed), b if b <= high else max(allowed)] for a, b in bundle.spans
    ]
    latest = [span for i, span in enumerate(spans) if span not in spans[i + 1 :]]
    return [span for span in latest if has_both_ends(bundle, orbits, span)]


def final_fits(records: Sequence[DifferencesRecord], is_suspect: bool) -> tuple[list[Fitted], int]:
    """Over each bundle's last range, for independent runs together. Also returns how many orbits
    were left out because they repeat another."""
    by_run = [ranges_in(record, last_only=True) for record in records]
    readings, repeats = _pooled([r for run in by_run if all(run) for (r,) in run])
    return [Fitted.of(reading, is_suspect).judged() for reading in readings], repeats


def _pooled(readings: Sequence[Reading]) -> tuple[list[Reading], int]:
    """Join the readings of independent runs that have the same lines: more points on one curve.

    Its range is that of the run which measured best.
    """
    alike: dict[bytes, list[Reading]] = {}
    for reading in readings:
        lines = reading.bundle.directions[:].tobytes() + np.float64(reading.bundle.pivot).tobytes()
        alike.setdefault(lines, []).append(reading)
    joined, repeats = [], 0
    for group in alike.values():
        best, *others = sorted(group, key=_log_error) if len(group) > 1 else group
        orbits = list(best.every_orbit)
        for other in others:
            theirs = readable(other.every_orbit)
            new = [o for o in theirs if not any(map(o.repeats, readable(orbits)))]
            orbits, repeats = orbits + new, repeats + len(readable(other.every_orbit)) - len(new)
        joined.append(replace(best, every_orbit=orbits) if others else best)
    return joined, repeats


def _log_error(reading: Reading) -> float:
    return float(np.log([curve.error for curve in Fitted.of(reading).curves]).mean())


def by_information(estimates: Sequence[Array] | Array) -> Array:
    """The mean of independent (value, error) pairs, each weighted by one over its variance."""
    values, errors = np.swapaxes(estimates, 0, 1)
    least = errors.min(axis=0)
    with np.errstate(invalid="ignore"):
        weights = np.where(errors == least, 1.0, (least / errors) ** 2)
    total = weights.sum(axis=0)
    return np.array([(weights * values).sum(axis=0) / total, least / np.sqrt(total)])
