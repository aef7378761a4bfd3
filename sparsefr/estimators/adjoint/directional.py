"""Reading a difference that was taken along one direction in many parameters."""

from collections.abc import Mapping, Sequence

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.estimators.fast.confirming import Confirming
from sparsefr.estimators.fast.series import Series
from sparsefr.estimators.result import Result
from sparsefr.statistics.estimate import Estimate
from sparsefr.statistics.grouping import Pair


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
