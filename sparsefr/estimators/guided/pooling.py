"""Pooling the results of guided differences on different seeds."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace

import numpy as np

from sparsefr.estimators.answer import note_precision
from sparsefr.estimators.differences.slopes import by_information
from sparsefr.estimators.result import Result
from sparsefr.statistics.estimate import Estimate, estimate_of, json_number
from sparsefr.statistics.findings import VERDICTS


def pooled_guided(results: Sequence[Result]) -> Result:
    """Their adjoints have the same bias, so the errors of an array do not average out, though its
    values gain. Those of the means and of small parameters do. The verdict is the worst."""
    worst = max(results, key=lambda result: VERDICTS.index(result.verdict))
    about = deepcopy(worst.about)
    assert about.guided and about.differences
    about.differences.steps = sum(r.about.differences.steps for r in results if r.about.differences)
    about.guided.guide_steps = sum(r.about.guided.guide_steps for r in results if r.about.guided)
    mean = {name: _independent([r.mean[name] for r in results]) for name in worst.mean}
    derivative = {}
    for objective, name in worst.derivative:
        is_whole = all(r.about.guided and name in r.about.guided.unguided for r in results)
        own = [result.derivative[objective, name] for result in results]
        derivative[objective, name] = pooled = (_independent if is_whole else _alike)(own)
        norm = Estimate(*(float(np.linalg.norm(part)) for part in (pooled.value, pooled.error)))
        if name in about.arrays and about.norms:
            about.norms["derivative"][objective][name] = norm.to_dict()
        if name in about.guided.lines and norm.value:
            about.guided.relative_error[objective][name] = json_number(norm.error / norm.value)
    about.guided.outside = {}
    warnings = list(worst.warnings) if worst.verdict != VERDICTS[0] else []
    result = replace(worst, about=about, mean=mean, derivative=derivative, warnings=warnings)
    result.stored_settings, result.timing = None, {}
    note_precision(result)
    return result


def _independent(estimates: Sequence[Estimate]) -> Estimate:
    value, error = by_information([np.array([e.value, e.error]) for e in estimates])
    return estimate_of(value, error, value.shape)


def _alike(estimates: Sequence[Estimate]) -> Estimate:
    rows = np.array([[e.value, e.error] for e in estimates])
    weights = [1 / (np.sum(np.square(e.error)) + 1e-300) for e in estimates]
    value, error = np.average(rows, axis=0, weights=weights)
    return estimate_of(value, error, value.shape)
