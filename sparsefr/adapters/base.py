"""What every adapter shares: the description of the problem, and the scale of a difference."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.stepping.guard import as_result
from sparsefr.system import System

Parameters = dict[str, float]
Objectives = Mapping[str, Callable[[Any], Any]]
Start = ArrayLike | Callable[[np.random.Generator], ArrayLike]
Projection = Callable[[Array, Array], Array]

# dx/dt = sum SNAPSHOT_WEIGHTS[n] (x_(n+1) - x_n) / dt, to fourth order, from later steps alone.
SNAPSHOT_WEIGHTS = (25 / 12, -23 / 12, 13 / 12, -3 / 12)


class Adapter(System):
    """The solver sees its state in the shape of the initial one; the engine sees it flat."""

    def __init__(
        self,
        initial_state: Start,
        parameters: Mapping[str, float],
        objectives: Sequence[str],
        dt: float | None,
        periods: ArrayLike | None = None,
        project: Projection | None = None,
    ) -> None:
        if not isinstance(parameters, Mapping):
            raise UsageError("parameters must be a dict from names to values.")
        self.parameters, self.objectives, self.dt = dict(parameters), list(objectives), dt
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

    def evaluate(self, objectives: Objectives, x: Array) -> Array:
        state = x.reshape(self.shape)
        values = [np.asarray(function(state)) for function in objectives.values()]
        for name, value in zip(objectives, values, strict=True):
            if value.size != 1 or not (value.dtype == np.float64 or value.dtype.kind in "iub"):
                raise UsageError(
                    f"Objective {name!r} must return one float64 number, and returned "
                    f"{value.dtype} of shape {value.shape}."
                )
        return np.array([value.item() for value in values], dtype=float)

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
