"""Holding a fast response against plain differences, which share none of its assumptions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.estimators.differences.outcome import (
    doubts_of,
    from_differences,
    ranges_of,
    unread_in,
    words_for,
)
from sparsefr.estimators.differences.reading import Doubt
from sparsefr.estimators.differences.state import DifferencesRecord, orbits_in
from sparsefr.estimators.fast.series import Series
from sparsefr.estimators.result import Result
from sparsefr.statistics import grouping
from sparsefr.statistics.estimate import Estimate, json_number
from sparsefr.statistics.findings import UNRELIABLE, Finding, never_read
from sparsefr.statistics.grouping import Pair

_SIGNIFICANT, _SIGNIFICANT_IN_CHAOS = 4.0, 5.0  # standard errors
_ON_CYCLES = 1e-4  # of the derivative: the most that a rough difference adds to its error
_NEGLIGIBLE = 1e-7  # of an objective's size, over the difference's range
_OVER_ROUND_OFF = 1e5
_OF_SHAPE = {Doubt.TOOTH, Doubt.ROUGH, Doubt.KINK}
_NOT_SMOOTH = "The averages have a kink or a jump at these parameters, which a tangent cannot see."


class Confirming:
    """It notes what it finds in the settings of the series. `other` is the differences' result.

    A disagreement of up to `allowed` of a derivative only widens its error bar.
    """

    def __init__(self, records: Sequence[Series], other: Result, allowed: float) -> None:
        self._records, self._other, self._allowed = records, other, allowed
        self._is_chaotic, doubts = bool(records[0].about.unstable_dim), doubts_of(other)
        # So few steps of chaos may look rough by chance, and their errors allow for that.
        forgiven = {Doubt.UNREAD, *({Doubt.SUSPECT, *_OF_SHAPE} if self._is_chaotic else ())}
        self.can_tell = doubts <= forgiven
        round_off = [size for orbit in orbits_in(other.averages[0]) for size in orbit.round_off]
        # The tangent of an objective whose terms cancel has the error of those terms.
        self._cancelling = _OVER_ROUND_OFF * max(round_off, default=0.0)
        self._seen: dict[str, dict[str, Any]] = {}
        for series in records:
            series.about.confirmation = self._seen
        for name in unread_in(other)[::-1]:
            self._note(Finding(UNRELIABLE, never_read(name)))
        if Doubt.LATER in doubts:
            self._note(Finding(UNRELIABLE, words_for(Doubt.LATER), True))
        elif doubts & _OF_SHAPE - forgiven:
            self._note(Finding(UNRELIABLE, _NOT_SMOOTH, True))

    def _note(self, finding: Finding) -> None:
        for series in self._records:
            series.about.doubts = [list(finding), *series.about.doubts]

    def compare(self, ours: Estimate, pair: Pair) -> Array:
        """Returns what our error bar must take in."""
        other, (objective, parameter) = self._other, pair
        theirs, floor = other.derivative[pair], _NEGLIGIBLE * np.abs(other.mean[objective].value)
        floor = (
            max(floor.max(), self._cancelling) / np.ptp(ranges_of(other)[parameter], axis=0).min()
        )
        gap = np.abs(ours.value - theirs.value)
        unconfirmed = gap + theirs.error
        is_a_line = self._records[0].about.mode == "adjoint"
        claimed = {"claimed": json_number(ours.value)} if is_a_line else {}
        self._seen.setdefault(objective, {})[parameter] = theirs.to_dict() | claimed
        gap = gap * (gap > self._significant() * np.hypot(ours.error, theirs.error) + floor)
        if np.max(gap) > self._allowed * np.abs(theirs.value).max():
            text = (
                f"The fast response gives {ours} for {objective} / {parameter}, but plain "
                f"differences give {theirs}. The steps may be too long, the system not smooth, or "
                "what is said to be conserved may not be."
            )
            self._note(Finding(UNRELIABLE, text, True))
        # Steps are not quite a flow, so on a cycle the tangent is only as good as it is confirmed.
        is_a_cycle = self._records[0].about.flow and not self._is_chaotic
        on_cycles = is_a_cycle * np.minimum(unconfirmed, _ON_CYCLES * np.abs(ours.value))
        return np.asarray(np.maximum(gap, on_cycles))

    def _significant(self) -> float:
        """In standard errors. Of many comparisons, some are far off by chance."""
        if not self._is_chaotic:
            return _SIGNIFICANT
        count = sum(np.size(estimate.value) for estimate in self._other.derivative.values())
        return float(np.sqrt(_SIGNIFICANT_IN_CHAOS**2 + 2 * np.log(count)))


def confirm(
    tangent: Result, records: Sequence[Series], averages: DifferencesRecord, allowed: float
) -> None:
    confirming = Confirming(records, from_differences([averages], is_brief=True), allowed)
    about = records[0].about
    discrepancy = np.zeros((len(about.objectives), len(about.wrt)))
    for pair, place, _ in grouping.blocks(about) if confirming.can_tell else ():
        widening = confirming.compare(tangent.derivative[pair], pair)
        discrepancy[place] = np.reshape(widening, discrepancy[place].shape)
    for series in records:
        series.about.discrepancy = discrepancy.tolist()
