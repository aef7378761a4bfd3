"""When a run has reached the accuracy that was asked for."""

import numpy as np

from sparsefr.estimators.result import Result
from sparsefr.statistics.findings import UNRELIABLE

# No share of zero can be reached. So a derivative that cannot be told from zero is measured against
# this share of its natural size, which is the objective's spread over the parameter's value.
_NEGLIGIBLE = 0.01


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


def note_tolerance(result: Result, tolerance: float | None, budget_flag: str) -> None:
    """Warn if the budget ran out first. An ensemble's orbits stop apart, hence the margin."""
    if tolerance and (ratio := errors_over_tolerance(result, tolerance)) > 1.1:
        result.warnings.append(
            f"The run ended at its budget with an error of {ratio:.2g} times the tolerance. About "
            f"{ratio**2:.2g} times the steps would reach it: raise {budget_flag}."
        )


def forecast(result: Result, share: float, tolerance: float | None) -> str:
    """What to expect at the end, from a result that has had this share of the steps."""
    if not result.derivative:
        return ""
    if tolerance:
        times = errors_over_tolerance(result, tolerance) ** 2
        return f"The tolerance needs about {times:.2g} times the steps so far." if times > 1 else ""
    errors = [
        f"{np.median(estimate.error) * np.sqrt(share):.1g} in d {objective} / d {parameter}"
        for (objective, parameter), estimate in result.derivative.items()
    ]
    return f"Expect an error of about {', '.join(errors[:3])}{', ...' if len(errors) > 3 else '.'}"
