"""Gathering the estimates for single entries into the arrays that they belong to."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.statistics.estimate import Estimate, estimate_of, json_number

Settings = dict[str, Any]
Pair = tuple[str, str]


def objective_shapes(settings: Settings) -> dict[str, list[int]]:
    return settings.get("objective_shapes") or {name: [] for name in settings["objectives"]}


def parameter_shapes(settings: Settings) -> dict[str, tuple[int, ...]]:
    values = settings["parameters"]
    names = dict.fromkeys(components.locate(values, label)[0] for label in settings["wrt"])
    return {name: np.shape(values[name]) for name in names}


def by_objective(settings: Settings, values: Array, errors: Array) -> dict[str, Estimate]:
    shapes = objective_shapes(settings)
    places = components.slices(shapes).items()
    return {name: estimate_of(values[at], errors[at], tuple(shapes[name])) for name, at in places}


def blocks(settings: Settings) -> Iterator[tuple[Pair, tuple[slice, slice], tuple[int, ...]]]:
    """Each pair of names, where it lies in a (K, P) matrix of entries, and its shape."""
    rows, columns = objective_shapes(settings), parameter_shapes(settings)
    places = product(components.slices(rows).items(), components.slices(columns).items())
    for (objective, down), (parameter, across) in places:
        yield (objective, parameter), (down, across), (*rows[objective], *columns[parameter])


def by_pair(settings: Settings, values: Array, errors: Array) -> dict[Pair, Estimate]:
    return {p: estimate_of(values[at], errors[at], shape) for p, at, shape in blocks(settings)}


def for_each_pair(settings: Settings, value: Any) -> dict[str, dict[str, Any]]:
    """The same value under every objective and parameter, nested as in JSON."""
    parameters = parameter_shapes(settings)
    return {name: dict.fromkeys(parameters, value) for name in objective_shapes(settings)}


def norms_by_objective(settings: Settings, values: Array) -> dict[str, Any]:
    places = components.slices(objective_shapes(settings))
    return {name: json_number(np.linalg.norm(values[place])) for name, place in places.items()}
