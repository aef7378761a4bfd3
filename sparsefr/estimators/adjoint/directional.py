"""Reading a difference that was taken along one direction in many parameters."""

from collections.abc import Mapping, Sequence

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.estimators.differences.outcome import ranges_of
from sparsefr.estimators.fast.confirming import Confirming
from sparsefr.estimators.fast.series import Series
from sparsefr.estimators.result import Result
from sparsefr.statistics.estimate import Estimate
from sparsefr.statistics.findings import RELIABLE, raise_to
from sparsefr.statistics.grouping import Pair

_CLEAR = 3.0  # standard errors, for a slope to have a sign


def by_objective(table: Mapping[Pair, Estimate], result: Result, parameter: str) -> Array:
    """(2, K): the values and the errors by a parameter that is a number."""
    estimates = [table[objective, parameter] for objective in result.mean]
    return np.hstack([np.reshape([e.value, e.error], (2, -1)) for e in estimates])


def confirm_along(
    records: Sequence[Series], claimed: Mapping[str, Array], other: Result, allowed: float
) -> float:
    """As `confirming.confirm`, with the (2, K) derivatives and errors `claimed` along each line.

    Returns the share of each derivative that its error must take in.
    """
    confirming, share = Confirming(records, other, allowed), 0.0
    shapes = {objective: np.shape(mean.value) for objective, mean in other.mean.items()}
    for line, rows in claimed.items() if confirming.can_tell else ():
        values, errors = (components.unflattened(part, shapes) for part in rows)
        for objective, value in values.items():
            widening = confirming.compare(Estimate(value, errors[objective]), (objective, line))
            share = max(share, float(np.max(widening) / (np.abs(value).max() or np.inf)))
    for series in records:
        series.about.unconfirmed_share = share
    return share


def along_gradient(objective: str) -> str:
    return f"(distance along the gradient of {objective})"


def note_descent(result: Result, other: Result, predicted: Mapping[str, float]) -> None:
    """`other` has a parameter for each objective: the distance along its unit gradient."""
    objectives, result.about.descent = result.series[0].about.objectives, {}
    longer = raise_to("steps", other.averages[0].about.steps)
    for name, length in predicted.items():
        rows = by_objective(other.derivative, other, along_gradient(name))
        slope = Estimate(*rows[:, objectives.index(name)].tolist())
        is_clear = other.verdict == RELIABLE and abs(slope.value) > _CLEAR * slope.error
        is_descent = bool(slope.value > 0) if is_clear else None
        result.about.descent[name] = {
            "is_descent": is_descent,
            "slope": slope.to_dict(),
            "predicted": length,
            "distance": float(np.ptp(ranges_of(other).get(along_gradient(name), 0.0))) / 2,
        }
        outcome = {
            True: f"so a step against that gradient does lower {name}",
            False: f"so a step against that gradient would RAISE {name}. Do not follow it",
            None: f"which does not show whether a step against it lowers {name}. {longer}",
        }[is_descent]
        result.warnings.insert(
            0,
            f"The gradient of {name} is only its shadowing part, so single entries may be far off. "
            f"Along it, differences give a slope of {slope} where it predicts {length:.3g}, "
            f"{outcome}.",
        )
    if other.verdict != RELIABLE:
        result.warnings += other.warnings[:1]
