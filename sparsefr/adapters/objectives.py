"""Objectives that are the user's functions, each giving a number or an array."""

import sys
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.stepping.clock import Clock
from sparsefr.stepping.extended import Extended
from sparsefr.stepping.guard import as_result, refuse
from sparsefr.stepping.markers import required_arguments, takes_time
from sparsefr.tensors import as_arrays

Parameters = dict[str, Any]
Objectives = Mapping[str, Callable[..., Any]]


class WithObjectives(Extended):
    _objectives: Objectives | Sequence[str]

    # The objectives are first called when they are needed, since one may refer to this system.

    @cached_property
    def functions(self) -> list[tuple[Callable[..., Any], bool]]:
        assert isinstance(self._objectives, Mapping)
        return [(f, required_arguments(f) == 2) for f in self._objectives.values()]

    @cached_property
    def objective_shapes(self) -> dict[str, tuple[int, ...]] | None:  # type: ignore[override]
        if not isinstance(self._objectives, Mapping):
            return None
        shapes = [shape * (prod(shape) != 1) for shape in self._shapes_of_objectives()]
        return dict(zip(self._objectives, shapes, strict=True)) if any(shapes) else None

    @cached_property
    def objectives(self) -> list[str]:  # type: ignore[override]
        shapes = self.objective_shapes or {}
        labels = (components.labels(name, shapes.get(name, ())) for name in self._objectives)
        return [label for own in labels for label in own]

    def _shapes_of_objectives(self) -> list[tuple[int, ...]]:
        raise NotImplementedError

    def objective_values(self, state: Any, p: Parameters) -> list[Any]:
        values = [f(state, p) if takes_p else f(state) for f, takes_p in self.functions]
        return [*map(as_arrays, values)] if "torch" in sys.modules else values

    def evaluate(self, state: Any, p: Parameters) -> Array:
        values = [np.ravel(value) for value in self.objective_values(state, p)]
        for name, value in zip(self._objectives, values, strict=True):
            if value.dtype.kind not in "fiub":
                text = f"Objective {name!r} must return real numbers, and returned {value[:1]}."
                return refuse(text, (len(self.objectives),))
        joined = np.concatenate(values, dtype=float)
        return as_result("The objectives", joined, (len(self.objectives),))


def timed_objectives(objectives: Any, clock: Clock) -> Objectives:
    """The same, with the time given to those that take it."""
    if not isinstance(objectives, Mapping) or not all(map(callable, objectives.values())):
        raise UsageError('objectives must be a dict from names to functions, such as {"J": f}.')
    counts = {name: required_arguments(function) or 0 for name, function in objectives.items()}
    for name in (name for name, count in counts.items() if count > 3):
        raise UsageError(
            f"Objective {name!r} must be f(x), f(x, p) or f(x, p, t), with p the parameters and t "
            "the time."
        )
    return {n: clock.given_to(f) if takes_time(f, 2) else f for n, f in objectives.items()}
