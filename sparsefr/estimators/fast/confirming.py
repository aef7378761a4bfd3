"""Testing a tangent against a difference, on an orbit that has no noise to hide a fault."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.estimators.differences.outcome import from_differences, is_rough, ranges_of
from sparsefr.estimators.differences.state import DifferencesRecord
from sparsefr.estimators.fast.series import Series
from sparsefr.estimators.result import Result
from sparsefr.statistics import grouping
from sparsefr.statistics.estimate import Estimate
from sparsefr.statistics.findings import RELIABLE, UNRELIABLE, Finding

_SIGNIFICANT = 4.0  # standard errors
_ON_CYCLES = 1e-4  # of the derivative: the most that a rough difference adds to its error
_NEGLIGIBLE = 1e-7  # of an objective's size, over the difference's range


def confirm(
    tangent: Result, records: Sequence[Series], averages: DifferencesRecord, allowed: float
) -> bool:
    """Note the outcome in the series' settings, and return whether anything was compared.

    A disagreement of up to `allowed` of the derivative only widens the error bar.
    """
    other, about = from_differences([averages], is_brief=True), records[0].about
    discrepancy = np.zeros((len(about.objectives), len(about.wrt)))
    doubt = doubt_about(other)
    for pair, place, _ in grouping.blocks(about) if other.verdict == RELIABLE else ():
        ours = tangent.derivative[pair]
        widening, found = disagreement(ours, other, pair, allowed, about.flow)
        discrepancy[place], doubt = np.reshape(widening, discrepancy[place].shape), found or doubt
    for series in records:
        series.about.discrepancy = discrepancy.tolist()
    note_doubt(records, doubt)
    return other.verdict == RELIABLE


def doubt_about(other: Result) -> str:
    text = "The averages have a kink or a jump at these parameters, which a tangent cannot see."
    return text * is_rough(other)


def disagreement(
    ours: Estimate, other: Result, pair: Any, allowed: float, is_flow: bool
) -> tuple[Array, str]:
    """What the error bar must take in, and a doubt if that is more than is allowed."""
    theirs, floor = other.derivative[pair], _NEGLIGIBLE * np.abs(other.mean[pair[0]].value).max()
    floor /= np.ptp(ranges_of(other)[pair[1]], axis=0).min()
    gap = np.abs(ours.value - theirs.value)
    # Steps are not quite a flow, so on a cycle the tangent is only as good as it is confirmed.
    unconfirmed = np.minimum(gap + theirs.error, _ON_CYCLES * np.abs(ours.value))
    gap = gap * (gap > _SIGNIFICANT * np.hypot(ours.error, theirs.error) + floor)
    doubt = (
        f"The fast response gives {ours} for {pair[0]} / {pair[1]}, but a difference of two "
        f"averages gives {theirs}. The steps may be too long, or the system not smooth."
    )
    is_too_far = bool(np.max(gap) > allowed * np.abs(theirs.value).max())
    return np.maximum(gap, unconfirmed * is_flow), doubt * is_too_far


def note_doubt(records: Sequence[Series], doubt: str) -> None:
    for series in records if doubt else ():
        gravest = list(Finding(UNRELIABLE, doubt, True))
        series.about.doubts = [gravest, *series.about.doubts]
