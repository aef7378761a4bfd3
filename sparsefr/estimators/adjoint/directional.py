"""Reading a difference that was taken along one direction in many parameters."""

from collections.abc import Mapping, Sequence

import numpy as np

from sparsefr.arrays import Array
from sparsefr.estimators.differences.outcome import ranges_of
from sparsefr.estimators.fast.confirming import disagreement, doubt_about, note_doubt
from sparsefr.estimators.fast.series import Series
from sparsefr.estimators.result import Result
from sparsefr.statistics.estimate import Estimate
from sparsefr.statistics.findings import RELIABLE
from sparsefr.statistics.grouping import Pair

_CLEAR = 3.0  # standard errors, for a slope to have a sign


def by_objective(table: Mapping[Pair, Estimate], result: Result, parameter: str) -> Array:
    """(2, K): the values and the errors by a parameter that is a number."""
    estimates = [table[objective, parameter] for objective in result.mean]
    return np.hstack([np.reshape([e.value, e.error], (2, -1)) for e in estimates])


def confirm_along(
    records: Sequence[Series], claimed: Array, other: Result, allowed: float
) -> float | None:
    """As `confirming.confirm`. Returns the share of each derivative that its error must take in, or
    None if the difference could not tell."""
    doubt, share = doubt_about(other), None
    if other.verdict == RELIABLE:
        share, start = 0.0, 0
        for objective, mean in other.mean.items():
            ours = claimed[:, start : (start := start + np.size(mean.value))]
            estimate = Estimate(*(part.reshape(np.shape(mean.value))[()] for part in ours))
            pair, is_flow = (objective, *other.about.wrt), records[0].about.flow
            widening, found = disagreement(estimate, other, pair, allowed, is_flow)
            share = max(share, float(np.max(widening) / (np.abs(ours[0]).max() or np.inf)))
            doubt = doubt or found.replace(f"/ {pair[1]}", "along a direction in the parameters")
    note_doubt(records, doubt)
    for series in records:
        series.about.unconfirmed_share = share or 0.0
    return share


def note_descent(result: Result, other: Result, predicted: Mapping[str, float]) -> None:
    """`other` has a parameter for each objective: the distance along its unit gradient."""
    objectives, result.about.descent = result.series[0].about.objectives, {}
    for name, length in predicted.items():
        rows = by_objective(other.derivative, other, name)
        slope = Estimate(*rows[:, objectives.index(name)].tolist())
        is_clear = other.verdict == RELIABLE and abs(slope.value) > _CLEAR * slope.error
        is_descent = bool(slope.value > 0) if is_clear else None
        result.about.descent[name] = {
            "is_descent": is_descent,
            "slope": slope.to_dict(),
            "predicted": length,
            "distance": float(np.ptp(ranges_of(other).get(name, 0.0))) / 2,
        }
        outcome = {
            True: f"so a step against that gradient does lower {name}",
            False: f"so a step against that gradient would RAISE {name}. Do not follow it",
            None: f"which does not show whether a step against it lowers {name}. Raise --steps",
        }[is_descent]
        result.warnings.insert(
            0,
            f"The gradient of {name} is only its shadowing part, so single entries may be far off. "
            f"Along it, differences give a slope of {slope} where it predicts {length:.3g}, "
            f"{outcome}.",
        )
    if other.verdict != RELIABLE:
        result.warnings += other.warnings[:1]
