"""What every adapter shares: the description of the problem, and the scale of a difference."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsefr.adapters.objectives import Objectives, Parameters, WithObjectives
from sparsefr.adapters.states import Packing
from sparsefr.arrays import Array
from sparsefr.components import Field
from sparsefr.errors import UsageError, unknown
from sparsefr.parallel.solver_objects import largest_over
from sparsefr.stepping.clock import Clock
from sparsefr.stepping.contract import parameters_at
from sparsefr.stepping.extended import Counters
from sparsefr.stepping.markers import takes_time

Start = Any  # a state, or a function of a random generator that gives one
Projection = Callable[[Array, Array], Array]
Velocity = Callable[[Any, Parameters], Any]

# dx/dt = sum SNAPSHOT_WEIGHTS[n] (x_(n+1) - x_n) / dt, to fourth order, from later steps alone.
SNAPSHOT_WEIGHTS = (25 / 12, -23 / 12, 13 / 12, -3 / 12)


class UnknownParameter(UsageError, KeyError):
    __str__ = UsageError.__str__


class Values(dict[str, Any]):
    """The `p` that a solver's functions get. A misspelt name gets the nearest one suggested."""

    def __missing__(self, name: str) -> Any:
        raise UnknownParameter(str(unknown("parameter", name, self)))


class Adapter(WithObjectives):
    """The solver sees its state in the form of the initial one; the engine sees it flat."""

    def __init__(
        self,
        initial_state: Start,
        parameters: Mapping[str, Any],
        objectives: Objectives | Sequence[str],
        dt: float | None,
        periods: ArrayLike | None = None,
        project: Projection | None = None,
        clock: Clock | None = None,
    ) -> None:
        if not isinstance(parameters, Mapping):
            raise UsageError("parameters must be a dict from names to values.")
        self.parameters = {n: np.array(v) if np.ndim(v) else v for n, v in parameters.items()}
        self.given_parameters, self.dt = parameters, dt
        self._objectives, self.clock = objectives, clock or Clock(dt)
        self._start = initial_state
        rng = np.random.default_rng(0)
        example = initial_state(rng) if callable(initial_state) else initial_state
        self.packing = Packing(example)
        self._example = self.packing.start(example)
        self.periods = self.per_row("periods", 0.0 if periods is None else periods)
        self._wrapping, self._counting = np.flatnonzero(self.periods), np.empty(0, int)
        if project is not None:
            self.project_tangents = project  # type: ignore[method-assign, assignment]

    def initial_state(self, rng: np.random.Generator) -> Array:
        return (
            self.packing.start(self._start(rng)) if callable(self._start) else self._example.copy()
        )

    def find_counters(self, step: Callable[..., Any]) -> None:
        with self.clock.ahead(), np.errstate(all="ignore"):
            p = Values(self.parameters)
            self.packing.find_counters(lambda state: step(state, p), self._example)
        self._counting = np.flatnonzero(self.packing.counters().rows)

    def counters(self, rows: int) -> Counters:
        return self.packing.counters() if len(self._counting) else super().counters(rows)

    def fields(self) -> list[Field]:
        return self.packing.fields() if self.comm is None else []

    def state_from(self, given: Any) -> Array:
        return self.packing.start(given)

    def per_row(self, name: str, values: Any) -> Array:
        array = np.empty(0)
        with suppress(ValueError, TypeError):
            array = np.array(values, dtype=float).reshape(-1)
        if array.size not in (1, self._example.size):
            with suppress(ValueError, TypeError):
                array = self.packing.spread_over(values).astype(float)
        if array.size not in (1, self._example.size) or not (array >= 0).all():
            raise UsageError(
                f"{name} must hold one number, 0 or more, for each of the state's "
                f"{self._example.size}; it has {array.size}."
            )
        return np.broadcast_to(array, self._example.shape)

    def call_on_state(
        self, name: str, function: Callable[..., Any], x: Array, p: Parameters, *rest: Any
    ) -> Array:
        """Call a user's function on a copy of x, and copy its result, which it may reuse."""
        with parameters_at(self, p):  # for one that reads them from the system
            state = self.packing.unpack(x.copy())
            return self.packing.pack(name, function(state, Values(p), *rest))

    def _shapes_of_objectives(self) -> list[tuple[int, ...]]:
        with np.errstate(all="ignore"):
            state = self.packing.unpack(self._example.copy())
            return [*map(np.shape, self.objective_values(state, Values(self.parameters)))]

    def observe_at(self, x: Array, p: Parameters) -> Array:
        with parameters_at(self, p):
            return self.evaluate(self.packing.unpack(x), Values(p))

    def difference(self, a: Array, b: Array) -> Array:
        change = a - b
        if len(self._wrapping):
            periods = self.periods[self._wrapping]
            change[self._wrapping] -= periods * np.rint(change[self._wrapping] / periods)
        return change

    def largest(self, values: Any) -> float:
        """The largest absolute value on any rank. NaN counts as infinity. Collective."""
        own = np.nan_to_num(np.abs(values), nan=np.inf, posinf=np.inf).max(initial=0.0)
        return largest_over(self.comm, float(own))

    def scale_at(self, *states: Array) -> Array:
        """The size against which a change in each coordinate counts as small.

        A coordinate that happens to be near zero takes the size of a typical one.
        """
        sizes = np.max(np.abs([*states, 0.01 * self._example]), axis=0)
        sizes[self._wrapping] = self.periods[self._wrapping] / (2 * np.pi)
        sizes[self._counting] = 0.0
        live = np.sort(sizes[sizes > max(1e-10 * sizes.max(initial=0.0), 1e-100)])
        return np.maximum(sizes, live[(len(live) - 1) // 2] if len(live) else 1.0)

    def velocity_from(self, snapshots: Sequence[Array]) -> Array:
        steps = [self.difference(b, a) for a, b in pairwise(snapshots)]
        return np.dot(SNAPSHOT_WEIGHTS, steps) / self.dt


def timed_step(step: Any, clock: Clock, moves_clock: bool = False) -> Callable[..., Any]:
    """The user's step as a function of x and p. It refuses one with other arguments."""
    if callable(step) and takes_time(step, 2):
        step = clock.given_to(step)
    try:
        inspect.signature(step).bind("x", "p")
    except TypeError:
        raise UsageError(
            "step must be a function step(x, p) of the state and the dict of parameters, which "
            "returns the next state; or step(x, p, t), if it depends on the time."
        ) from None
    except ValueError:  # a compiled function may have no signature
        pass
    return clock.moved_by(step) if moves_clock and clock.is_read else step
