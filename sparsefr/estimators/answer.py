"""The one way from records to a Result, for a run, for `merge` and for `load`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparsefr.estimators.adjoint.gradients import without_samples
from sparsefr.estimators.differences.outcome import from_differences
from sparsefr.estimators.differences.state import DifferencesRecord
from sparsefr.estimators.fast.analysis import lasting_reasons, slowest_decay
from sparsefr.estimators.fast.series import Series
from sparsefr.estimators.result import Result

_FAR_WORSE = 10.0  # times the error of the fast response that was given up
_OF_THE_FAST_RESPONSE = ("shadowing", "unstable", "series", "lyapunov", "lyapunov_error")


def answer(
    series: Sequence[Series],
    averages: Sequence[DifferencesRecord],
    window: int | None = None,
    obstacles: Sequence[str] = (),
) -> Result:
    """What the fast response's series and the records of differences say. It reads nothing else.

    Differences were run only where the fast response does not hold, so they give the derivatives
    wherever they are present. `obstacles` say why the fast response was never tried.
    """
    if not series:
        return from_differences(averages, reasons=obstacles)
    tangent, reasons = lasting_reasons(series, window)
    tangent = without_samples(tangent)
    if not averages:
        return tangent
    # Many unstable directions smooth an average out. One alone, with tangencies, does not.
    seen = tangent.about.fast or series[0].about
    is_suspect = seen.unstable_dim == 1 and bool(seen.relaxed)
    memory = max(map(slowest_decay, series))
    result = from_differences(averages, is_suspect, memory, reasons=reasons)
    for name in _OF_THE_FAST_RESPONSE:
        setattr(result, name, getattr(tangent, name))
    result.about = replace(
        tangent.about,
        method=result.about.method,
        estimator=result.about.estimator,
        spread=result.about.spread,
        differences=result.about.differences,
    )
    return result


def note_precision(result: Result) -> None:
    """Say in words where an error bar is too wide to be of use. Arrays go by their norms."""
    lost, traded = [], []
    for pair, estimate in result.derivative.items():
        size, error = (np.linalg.norm(part) for part in (estimate.value, estimate.error))
        name, part = f"d {pair[0]} / d {pair[1]}", result.shadowing.get(pair)
        if error > size / 2 and result.verdict == "reliable":
            lost.append(name)
        if result.averages and part and error > _FAR_WORSE * np.linalg.norm(part.error) > 0:
            is_no_better = np.linalg.norm(np.linalg.norm(part.value) - size) < 3 * error
            traded += [name] * bool(is_no_better)
    if lost:
        result.warnings.append(
            f"{_listed(lost)} cannot be told from zero, so the error bar is only a bound on its "
            "size. Four times the steps would halve it. For differences, a wider --range helps too."
        )
    if traded:
        result.warnings.append(
            f"Differences measured {_listed(traded)} over {_FAR_WORSE:.0f} times less precisely "
            "than the fast response that was given up, and cannot show that to be wrong. Compare "
            'the shadowing part, or run method="covariance" for longer to judge it anew.'
        )


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + f" and {len(names) - 3} more" * (len(names) > 3)
