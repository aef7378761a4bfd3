"""When a run has reached the accuracy that was asked for, and how long it will take to."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsefr.estimators.result import Result
from sparsefr.statistics.findings import RELIABLE, UNRELIABLE, raise_to

# No share of zero can be reached. So a derivative that cannot be told from zero is measured against
# this share of its natural size, which is the objective's spread over the parameter's value.
_NEGLIGIBLE = 0.01
_DOUBT, _FIRM_SLOPE = 1.99, 0.15  # a factor on a firm forecast; and an error over its slope


class _Law(NamedTuple):
    """The steps in the end, over those so far, are overshoot x (error / tolerance)^power."""

    overshoot: float  # since a run is reviewed only now and then
    power: float
    firm_from: float  # the ratio below which that can be trusted


# Differences must also narrow their range, and may find a bend on the way.
_OF_FAST_RESPONSE, _OF_DIFFERENCES = _Law(1.1, 2.0, 3.0), _Law(1.4, 2.4, 1.5)


@dataclass
class Outlook:
    """The length that a run is likely to have in the end, in the units of its `Progress`."""

    low: float
    high: float
    is_firm: bool = True
    is_capped: bool = False  # by its budget

    @property
    def likely(self) -> float:
        return float(np.sqrt(self.low * self.high))


def errors_over_tolerance(result: Result, tolerance: float) -> float:
    """The largest ratio of an error to the error allowed."""
    ratios = [0.0]
    for (objective, parameter), estimate in result.derivative.items():
        size, error = (float(np.linalg.norm(part)) for part in (estimate.value, estimate.error))
        if size <= 3 * error:
            given = result.about.parameters[parameter]
            ends = [given["least"], given["greatest"]] if isinstance(given, dict) else given
            value = np.abs(ends).max() or 1.0
            size = max(size, _NEGLIGIBLE * (result.about.spread[objective] or 0) / value)
        if error != 0:
            ratios.append(float(error / (tolerance * size)) if size and error > 0 else np.inf)
    return max(ratios)


def meets_tolerance(result: Result, tolerance: float) -> bool:
    return result.verdict != UNRELIABLE and errors_over_tolerance(result, tolerance) <= 1


def outlook_of(
    result: Result, tolerance: float, done: float, most: float = np.inf, least: float = 0.0
) -> Outlook:
    """The one forecast of what a tolerance needs, from the result of a run of length `done`. The
    run must also reach the `least` length, and cannot pass the `most`."""
    ratio = min(errors_over_tolerance(result, tolerance), 1e6)
    law = _OF_DIFFERENCES if result.averages else _OF_FAST_RESPONSE
    likely = done * law.overshoot * max(ratio, 1.0) ** law.power
    # The tolerance is a share of a slope that is itself unsure.
    doubt = _DOUBT * max(min(ratio * tolerance, 2.0) / _FIRM_SLOPE, 1.0)
    is_firm = ratio <= min(law.firm_from, _FIRM_SLOPE / tolerance) and result.verdict == RELIABLE
    doubt = doubt if is_firm else max(doubt, 1.5 * _DOUBT)
    low = max(likely / doubt, done, least / _DOUBT)
    high = float(low * doubt**2)
    return Outlook(min(float(low), most), min(high, most), bool(is_firm), high > most)


def note_tolerance(result: Result, tolerance: float | None) -> None:
    """Warn if the budget ran out first. An ensemble's orbits stop apart, hence the margin."""
    about = result.about
    if tolerance and (ratio := errors_over_tolerance(result, tolerance)) > 1.1:
        flag = "steps" if about.differences else "segments"
        done = getattr(about.differences or about.fast, flag, 0)
        outlook = outlook_of(result, tolerance, done)
        cure = f" {raise_to(flag, outlook.likely, 1)}, to have a fair chance." * (ratio < np.inf)
        text = f"The run ended at its budget with an error of {ratio:.2g} times the tolerance."
        result.warnings.append(text + cure)


def forecast(result: Result, share: float, tolerance: float | None) -> str:
    """What to expect at the end, from a result that has had this share of the steps."""
    if not result.derivative:
        return ""
    if tolerance:
        times = outlook_of(result, tolerance, 1.0).likely
        is_met = errors_over_tolerance(result, tolerance) <= 1
        return "" if is_met else f"The tolerance needs about {times:.2g} times the steps so far."
    errors = [
        f"{np.median(estimate.error) * np.sqrt(share):.1g} in d {objective} / d {parameter}"
        for (objective, parameter), estimate in result.derivative.items()
    ]
    return f"Expect an error of about {', '.join(errors[:3])}{', ...' if len(errors) > 3 else '.'}"
