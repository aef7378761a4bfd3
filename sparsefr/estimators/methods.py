"""The estimator behind each value of `method`."""

from sparsefr.errors import unknown
from sparsefr.estimators.tangent.estimator import Covariance, FastResponse, Shadowing

METHODS = {kind.name: kind for kind in (Covariance, FastResponse, Shadowing)}


def estimator_for(method: str) -> type[Covariance]:
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    return METHODS[method]
