"""Gathering the estimates for single entries into the arrays that they belong to."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.records import ResponseSettings
from sparsefr.statistics.estimate import Estimate, estimate_of, json_number

Pair = tuple[str, str]


def objective_shapes(about: ResponseSettings) -> dict[str, list[int]]:
    return about.objective_shapes or {name: [] for name in about.objectives}


def parameter_shapes(about: ResponseSettings) -> dict[str, tuple[int, ...]]:
    values = about.parameters
    names = dict.fromkeys(components.locate(values, label)[0] for label in about.wrt)
    return {name: np.shape(values[name]) for name in names}


def by_objective(about: ResponseSettings, values: Array, errors: Array) -> dict[str, Estimate]:
    shapes = objective_shapes(about)
    places = components.slices(shapes).items()
    return {name: estimate_of(values[at], errors[at], tuple(shapes[name])) for name, at in places}


def blocks(about: ResponseSettings) -> Iterator[tuple[Pair, tuple[slice, slice], tuple[int, ...]]]:
    """Each pair of names, where it lies in a (K, P) matrix of entries, and its shape."""
    rows, columns = objective_shapes(about), parameter_shapes(about)
    places = product(components.slices(rows).items(), components.slices(columns).items())
    for (objective, down), (parameter, across) in places:
        yield (objective, parameter), (down, across), (*rows[objective], *columns[parameter])


def by_pair(about: ResponseSettings, values: Array, errors: Array) -> dict[Pair, Estimate]:
    return {p: estimate_of(values[at], errors[at], shape) for p, at, shape in blocks(about)}


def for_each_pair(about: ResponseSettings, value: Any) -> dict[str, dict[str, Any]]:
    """The same value under every objective and parameter, nested as in JSON."""
    parameters = parameter_shapes(about)
    return {name: dict.fromkeys(parameters, value) for name in objective_shapes(about)}


def norms_by_objective(about: ResponseSettings, values: Array) -> dict[str, Any]:
    places = components.slices(objective_shapes(about))
    return {name: json_number(np.linalg.norm(values[place])) for name, place in places.items()}
