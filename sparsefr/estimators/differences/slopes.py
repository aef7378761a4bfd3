"""From the records of differences to the slope by each entry of the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from sparsefr.arrays import Array
from sparsefr.estimators.differences import signs
from sparsefr.estimators.differences.curve import Curve
from sparsefr.estimators.differences.reading import COMPARED, Doubt, Reading, readable, whole_spans
from sparsefr.estimators.differences.state import DifferencesRecord, bundles_in

_LOST = 0.25  # an error, over the slope


@dataclass
class Fitted:
    """The curves of all the objectives over one range."""

    reading: Reading
    curves: list[Curve]
    doubt_of_shape: Doubt | None = None  # of the run's last range

    @classmethod
    def of(cls, reading: Reading, is_suspect: bool = False) -> "Fitted":
        """`is_suspect` says that the system is of a kind whose averages are seldom smooth."""
        return cls(
            reading, [signs.wary_curve(reading, k, is_suspect) for k in range(len(reading.swings))]
        )

    def gradient(self) -> Array:
        """(2, K, P): values and errors. Entries that the bundle does not move have no information,
        which is an infinite error."""
        slopes, errors = np.array([[c.slope, c.error] for c in self.curves]).swapaxes(0, 1)
        values, spread = self._by_entry(np.array([slopes, errors]))
        # A bias that is in proportion on every line falls mostly on the large entries.
        noises = np.hypot(*self.reading.at_ends()[1]) / np.ptp(self.reading.span)
        biases, sizes = (
            np.fmax(errors**2 - noises**2, 0).sum(axis=1),
            (slopes**2 + errors**2).sum(axis=1),
        )
        share = np.sqrt(biases / sizes)[:, None] * (slopes.shape[1] > 1)
        return np.array([values, np.hypot(spread, share * values)])

    def change(self) -> Array:
        """(2, K, P): the same for the measured change from one end of the range to the other.

        Rough averages may be those of orbits that are stuck in different states, and another pair
        would then measure another change. So that error includes the roughness.
        """
        (low, high), errors = self.reading.at_ends()
        secants = np.array([high - low, np.hypot(np.hypot(*errors), self._jitters())])
        widths = np.ptp(self.interval(), axis=0) + 1e-300
        return self._by_entry(secants / np.ptp(self.reading.span)) * widths

    def _jitters(self) -> Array:
        is_rough = self.doubt_of_shape in (Doubt.ROUGH, Doubt.SUSPECT)
        return np.array([[curve.jitter() * is_rough] for curve in self.curves])

    def at_ends(self, mean: Array) -> Array:
        """(2, 2, K, P): values and then errors, with each entry at its least and at its greatest.

        `mean` is (2, K), at the centre. Only one line is measured there with the others at rest.
        """
        if len(self.reading.bundle.directions) == 1:
            values, errors = self.reading.at_ends()
            is_rising = self.reading.bundle.directions[0] >= 0
            ends = np.array([values, np.hypot(errors, self._jitters())])
            return np.where(is_rising, ends, ends[:, ::-1])
        (slopes, errors), moves = self.gradient(), self.interval()[:, None]
        unsure = np.hypot(mean[1], self.bend(mean[0]))[:, None]
        with np.errstate(invalid="ignore"):
            return np.array([mean[0][:, None] + slopes * moves, np.hypot(unsure, errors * moves)])

    def bend(self, mean: Array) -> Array:
        """(K,): how far the lines' middles typically lie from the mean at the centre."""
        middles = self.reading.at_ends()[0].mean(axis=0)
        return np.asarray(np.sqrt(((middles - mean[:, None]) ** 2).mean(axis=1)))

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

    def is_smooth(self) -> bool:
        return not any(_is_rough(curve) or curve.chance_of_kink() > 0.5 for curve in self.curves)

    def judged(self) -> "Fitted":
        """This fit if the curve is smooth. If not, that of the widest range, which is surest."""
        if (doubt := self._doubt_of_shape()) is None:
            return self
        last = self.reading
        readings = (last.over(span) for span in last.spans[::-1] if not last.doubt_of_length)
        widest = next((reading for reading in readings if not reading.doubt_of_length), last)
        return replace(Fitted.of(widest, is_suspect=True), doubt_of_shape=doubt)

    def _doubt_of_shape(self) -> Doubt | None:
        reading, curves = self.reading, list(enumerate(self.curves))
        if any(signs.is_on_a_tooth(reading, k, curve) for k, curve in curves):
            return Doubt.TOOTH
        curves = [(k, curve) for k, curve in curves if not reading.is_flat[k]]
        if rough := [k for k, curve in curves if _is_rough(curve)]:
            return Doubt.ROUGH if any(_is_rough(reading.curve(k)) for k in rough) else Doubt.SUSPECT
        near = [
            c.chance_of_kink() + c.chance_of_roughness() + c.chance_of_jump() for _, c in curves
        ]
        if max(near, default=0.0) > 0.7:
            return Doubt.KINK
        return Doubt.SUSPECT if any(self._has_lost_the_slope(*pair) for pair in curves) else None

    def _has_lost_the_slope(self, objective: int, curve: Curve) -> bool:
        """Whether the run has fled from a defect to a range that shows little, and so would not
        show that defect either."""
        widest = self.reading.over(self.reading.spans[-1]).curve(objective)
        scale = max(np.abs(curve.slope).mean(), curve.typical_slope(), widest.typical_slope())
        wider = (reading.curve(objective) for reading in signs.wider(self.reading))
        is_lost = curve.error.mean() > _LOST * scale
        return bool(is_lost and any(each.chance_of_defect() > 0.5 for each in wider))


def _is_rough(curve: Curve) -> bool:
    """Where roughness is expected, any defect is a sign of it."""
    other = curve.chance_of_defect() * (curve.prior.rough_odds > 1)
    return max(curve.chance_of_roughness() + curve.chance_of_jump(), other) > 0.5


def last_readings(record: DifferencesRecord) -> list[Reading]:
    """Of each bundle's last range; or none, if any bundle has no range that can be read."""
    swings, found = np.array(record.about.spread), []
    for bundle, orbits in bundles_in(record):
        if not (spans := whole_spans(bundle, orbits)):
            return []
        found.append(Reading(bundle, orbits, spans[-1], swings))
    return found


def final_fits(records: Sequence[DifferencesRecord], is_suspect: bool) -> tuple[list[Fitted], int]:
    """Over each bundle's last range, for independent runs together. Also returns how many orbits
    were left out because they repeat another."""
    readings, repeats = _pooled(
        [reading for record in records for reading in last_readings(record)]
    )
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
        orbits, earlier = list(best.every_orbit), [readable(best.every_orbit)]
        for other in others:
            theirs, compared = readable(other.every_orbit), [*chain(*earlier)]
            earlier.append([orbit for orbit in theirs if not any(map(orbit.repeats, compared))])
            orbits += earlier[-1]
            repeats += len(theirs) - len(earlier[-1])
            earlier = [own for own in earlier if own][-COMPARED:]
        joined.append(replace(best, every_orbit=orbits, others={}) if others else best)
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
