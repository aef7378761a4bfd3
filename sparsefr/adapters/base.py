"""What every adapter shares: the description of the problem, and the scale of a difference."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.stepping.contract import parameters_at
from sparsefr.stepping.guard import as_result, refuse
from sparsefr.system import System

Parameters = dict[str, Any]
Objectives = Mapping[str, Callable[..., Any]]
Start = ArrayLike | Callable[[np.random.Generator], ArrayLike]
Projection = Callable[[Array, Array], Array]

# dx/dt = sum SNAPSHOT_WEIGHTS[n] (x_(n+1) - x_n) / dt, to fourth order, from later steps alone.
SNAPSHOT_WEIGHTS = (25 / 12, -23 / 12, 13 / 12, -3 / 12)


class Adapter(System):
    """The solver sees its state in the shape of the initial one; the engine sees it flat."""

    def __init__(
        self,
        initial_state: Start,
        parameters: Mapping[str, Any],
        objectives: Sequence[str],
        dt: float | None,
        periods: ArrayLike | None = None,
        project: Projection | None = None,
    ) -> None:
        if not isinstance(parameters, Mapping):
            raise UsageError("parameters must be a dict from names to values.")
        self.parameters = {
            name: np.array(value) if np.ndim(value) else value for name, value in parameters.items()
        }
        self.objectives, self.dt = list(objectives), dt
        self._start = initial_state if callable(initial_state) else np.array(initial_state, float)
        example = self._shaped_start(np.random.default_rng(0))
        self.shape, self._example = example.shape, example.reshape(-1)
        self.periods = self.per_row("periods", 0.0 if periods is None else periods)
        self._wrapping = np.flatnonzero(self.periods)
        if project is not None:
            self.project_tangents = project  # type: ignore[method-assign, assignment]

    def _shaped_start(self, rng: np.random.Generator) -> Array:
        return np.array(self._start(rng) if callable(self._start) else self._start, float, ndmin=1)

    def initial_state(self, rng: np.random.Generator) -> Array:
        return self._shaped_start(rng).reshape(-1)

    def per_row(self, name: str, values: ArrayLike) -> Array:
        array = np.array(values, dtype=float).reshape(-1)
        if array.size not in (1, self._example.size) or not (array >= 0).all():
            raise UsageError(
                f"{name} must hold one number, 0 or more, for each of the state's "
                f"{self._example.size}; it has {array.size}."
            )
        return np.broadcast_to(array, self._example.shape)

    def call_on_state(self, name: str, function: Callable[..., Any], x: Array, *rest: Any) -> Array:
        """Solvers often step in place or reuse their output, so both sides are copied."""
        value = function(x.reshape(self.shape).copy(), *rest)
        return as_result(name, value, self.shape).flatten()

    def set_objectives(self, functions: Objectives, example: Any) -> None:
        """Learn each objective's shape from its value on `example`, a state as the solver has
        it."""
        self._functions = [
            (function, takes_parameters(function)) for function in functions.values()
        ]
        shapes = [np.shape(value) for value in self.objective_values(example, self.parameters)]
        by_name = {
            name: shape * (prod(shape) != 1) for name, shape in zip(functions, shapes, strict=True)
        }
        self.objectives = [label for item in by_name.items() for label in components.labels(*item)]
        if any(by_name.values()):
            self.objective_shapes = by_name
        self._names = list(functions)

    def objective_values(self, state: Any, p: Parameters) -> list[Any]:
        return [f(state, p) if takes_p else f(state) for f, takes_p in self._functions]

    def evaluate(self, x: Array, p: Parameters) -> Array:
        """An objective may also read the system's own `parameters`, so those are set too."""
        with parameters_at(self, p):
            values = [np.ravel(value) for value in self.objective_values(self.as_state(x), p)]
        for name, value in zip(self._names, values, strict=True):
            if value.dtype.kind not in "fiub":
                return refuse(
                    f"Objective {name!r} must return real numbers, and returned {value.dtype}.",
                    (len(self.objectives),),
                )
        return as_result(
            "The objectives", np.concatenate(values, dtype=float), (len(self.objectives),)
        )

    def as_state(self, x: Any) -> Any:
        return x.reshape(self.shape)

    def difference(self, a: Array, b: Array) -> Array:
        """a - b, the short way round in coordinates that wrap."""
        change = a - b
        if len(self._wrapping):
            periods = self.periods[self._wrapping]
            change[self._wrapping] -= periods * np.rint(change[self._wrapping] / periods)
        return change

    def scale_at(self, *states: Array) -> Array:
        """The size against which a change in each coordinate counts as small.

        A coordinate that happens to be near zero takes the size of a typical one.
        """
        sizes = np.max(np.abs([*states, 0.01 * self._example]), axis=0)
        sizes[self._wrapping] = self.periods[self._wrapping] / (2 * np.pi)
        live = np.sort(sizes[sizes > max(1e-10 * sizes.max(initial=0.0), 1e-100)])
        return np.maximum(sizes, live[(len(live) - 1) // 2] if len(live) else 1.0)

    def velocity_from(self, snapshots: Sequence[Array]) -> Array:
        steps = [self.difference(b, a) for a, b in pairwise(snapshots)]
        return np.dot(SNAPSHOT_WEIGHTS, steps) / self.dt


def objective_names(objectives: Objectives) -> list[str]:
    if not isinstance(objectives, Mapping) or not all(map(callable, objectives.values())):
        raise UsageError("objectives must be a dict from names to functions of the state.")
    return list(objectives)


def takes_parameters(function: Callable[..., Any]) -> bool:
    """Whether it is f(x, p) and not f(x). An argument with a default, as in np.mean, is not p."""
    if isinstance(function, np.ufunc):
        return False
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(a.kind in positional and a.default is a.empty for a in arguments) >= 2
