"""Testing a tangent against a difference, on an orbit that has no noise to hide a fault."""

from collections.abc import Sequence

import numpy as np

from sparsefr.result import Result
from sparsefr.statistics import grouping
from sparsefr.statistics.differences import from_differences, is_rough
from sparsefr.statistics.series import Record, Series
from sparsefr.statistics.verdict import RELIABLE, UNRELIABLE, Finding

_SIGNIFICANT = 4.0  # standard errors
_ON_CYCLES = 1e-4  # of the derivative: the most that a rough difference adds to its error
_NEGLIGIBLE = 1e-7  # of an objective's size, over the difference's range


def confirm(tangent: Result, records: Sequence[Series], averages: Record, allowed: float) -> bool:
    """Note the outcome in the series' settings, and return whether anything was compared.

    A disagreement of up to `allowed` of the derivative only widens the error bar.
    """
    other, settings = from_differences([averages]), records[0].settings
    discrepancy, doubt = np.zeros((len(settings["objectives"]), len(settings["wrt"]))), ""
    if is_rough(other):
        doubt = (
            "The averages have a kink or a jump at these parameters, which a tangent cannot see."
        )
    for pair, place, _ in grouping.blocks(settings) if other.verdict == RELIABLE else ():
        ours, theirs = tangent.derivative[pair], other.derivative[pair]
        floor = _NEGLIGIBLE * np.abs(other.mean[pair[0]].value).max()
        floor /= np.ptp(other.settings["ranges"][pair[1]], axis=0).min()
        gap = np.abs(ours.value - theirs.value)
        # Steps are not quite a flow, so on a cycle the tangent is only as good as it is confirmed.
        unconfirmed = np.minimum(gap + theirs.error, _ON_CYCLES * np.abs(ours.value))
        gap = gap * (gap > _SIGNIFICANT * np.hypot(ours.error, theirs.error) + floor)
        widening = np.maximum(gap, unconfirmed * settings["flow"])
        discrepancy[place] = np.reshape(widening, discrepancy[place].shape)
        if np.max(gap) > allowed * np.abs(theirs.value).max():
            doubt = (
                f"The tangent gives {ours} for {pair[0]} / {pair[1]}, but a difference of two "
                f"averages gives {theirs}. The steps may be too long, or the system not smooth."
            )
    for series in records:
        series.settings["discrepancy"] = discrepancy.tolist()
        found = [list(Finding(UNRELIABLE, doubt, is_lasting=True))] if doubt else []
        series.settings["doubts"] = found + series.settings["doubts"]
    return other.verdict == RELIABLE
