"""A step function that takes many orbits at once, along a last axis."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.adapters.base import Parameters, Values
from sparsefr.adapters.differenced import Arrival, Trip
from sparsefr.adapters.step_solver import StepSolver
from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.parallel.timing import STEPS
from sparsefr.runners import base
from sparsefr.runners.batches import BatchRunner
from sparsefr.runners.systems import runner_of
from sparsefr.stepping.contract import parameters_at
from sparsefr.stepping.stepper import Stepper

_NUMBERS_AT_ONCE = 1 << 15  # of the states in one call. NumPy's temporaries then stay in the cache
_TRIAL_ORBITS = 3


class VectorizedSolver(StepSolver):
    """Every call of the user's functions has the last axis, even that for a single orbit."""

    def _counting_step(self) -> Callable[[Any, Parameters], Any]:
        def step(state: Any, p: Parameters) -> Any:
            with parameters_at(self, batch := self._stacked([p])):
                widened = self.packing.mapped(lambda leaf: np.asarray(leaf)[..., None], state)
                found = self.user_step(widened, Values(batch))
            return self.packing.mapped(lambda leaf: np.asarray(leaf)[..., 0], found)

        return step

    def _stacked(self, values: Sequence[Mapping[str, Any]], copies: int = 1) -> Parameters:
        return {
            name: np.stack([own.get(name, value) for own in values], axis=-1).repeat(copies, -1)
            for name, value in self.parameters.items()
        }

    def _objectives_of(self, x: Array, p: Parameters) -> list[Array]:
        found = [np.asarray(v) for v in self.objective_values(self.packing.unpack(x), Values(p))]
        for name, value in zip(self._objectives, found, strict=True):
            if value.shape[-1:] != x.shape[1:] or value.dtype.kind not in "fiub":
                raise UsageError(
                    f"With vectorized=True, objective {name!r} must return real numbers with a "
                    f"last axis for the orbits. For {x.shape[1]} it gave shape {value.shape} of "
                    f"{value.dtype}. Reduce over the other axes alone, as in x.mean(axis=0)."
                )
        return found

    def _observed(self, x: Array, p: Parameters) -> Array:
        """(K, orbits)"""
        return np.concatenate([v.reshape(-1, x.shape[1]) for v in self._objectives_of(x, p)])

    def _shapes_of_objectives(self) -> list[tuple[int, ...]]:
        with np.errstate(all="ignore"), parameters_at(self, p := self._stacked([{}])):
            return [
                value.shape[:-1] for value in self._objectives_of(self._example[:, None].copy(), p)
            ]

    def observe_at(self, x: Array, p: Parameters) -> Array:
        with parameters_at(self, batch := self._stacked([p])):
            return self._observed(x[:, None], batch)[:, 0].astype(float)

    def run(
        self, x: Array, p: Parameters, steps: int, observed: bool = True
    ) -> tuple[Array, Array]:
        """Each column's end, and the (steps, K, orbits) objectives. It moves the clock."""
        history = np.empty((steps * observed, len(self.objectives), x.shape[1]))
        with parameters_at(self, p):
            for n in range(steps):
                found = self.user_step(self.packing.unpack(x), Values(p))
                x = self.packing.pack("step", found, x.shape[1:])
                if observed:
                    history[n] = self._observed(x, p)
        return x, history

    def run_pools(self, x: Array, values: Sequence[base.Values], steps: int) -> tuple[Array, Array]:
        with self.clock.ahead():
            return self.run(x, self._stacked(values, x.shape[1] // len(values)), steps)

    def travel(self, trips: Sequence[Trip], steps: int, observed: bool) -> list[Arrival]:
        """All the trips together, in stretches over which no shift changes."""
        if not trips:
            return []
        STEPS.note(len(trips) * steps)
        shifts = np.array([np.zeros(steps) if t.shifts is None else t.shifts for t in trips])
        starts = [0, *(1 + np.flatnonzero(np.diff(shifts).any(axis=0)))]
        x, parts = np.column_stack([trip.x for trip in trips]), []
        with self.clock.ahead():
            for start, stop in zip(starts, [*starts[1:], steps], strict=True):
                values = [self._values_on(trip, start) for trip in trips]
                x, history = self.run(x, self._stacked(values), stop - start, observed)
                parts.append(history)
        history = np.concatenate(parts)
        return [Arrival(x[:, i].copy(), history[:, :, i].copy()) for i in range(len(trips))]

    def _values_on(self, trip: Trip, step: int) -> Parameters:
        if trip.parameter is None or trip.shifts is None:
            return trip.values or {}
        return components.shifted(self.parameters, trip.parameter, trip.shifts[step])

    def require_no_hidden_state(self) -> None:
        if fault := self._mixing:
            raise UsageError(
                f"With vectorized=True, {fault} mixes the orbits: its result for one depends on "
                "the others. They lie along the last axis of the state and of every parameter, so "
                "name the axis in calls such as np.roll(x, 1, axis=0) and x.mean(axis=0)."
            )
        super().require_no_hidden_state()

    @cached_property
    def _mixing(self) -> str:
        """The function whose result for the middle orbit of three changes with the other two.

        Noise would hide a change, so where there is any, the other two are NaN.
        """
        rng, is_real = np.random.default_rng(0), ~self.packing.counters().rows[:, None]
        scale, others = self.scale_at(self._example)[:, None], np.arange(_TRIAL_ORBITS) != 1
        start = self._example[:, None] + 1e-3 * scale * is_real * rng.random((len(scale), 1))

        def middle(change: Any, count: int = _TRIAL_ORBITS) -> dict[str, Array]:
            moves = np.where(others, change, 0.0) if count > 1 else np.zeros(1)
            x = start + np.where(is_real, scale * moves * rng.random((len(scale), 1)), 0.0)
            p = {name: v + v * moves for name, v in self._stacked([{}] * count).items()}
            with self.clock.ahead(), np.errstate(all="ignore"), parameters_at(self, p):
                seen = self._observed(x.copy(), p)
                end = self.run(x, p, 1, observed=False)[0] / scale
            return {"step": end[:, count // 2], "an objective": seen[:, count // 2]}

        alone, again = middle(0.0, 1), middle(0.0, 1)
        try:
            among = middle(1e-2)
        except (ValueError, TypeError, IndexError) as error:
            if isinstance(error, UsageError):
                raise
            raise UsageError(
                "With vectorized=True, the step and the objectives take one orbit but not "
                f"several: {error} Every parameter is an array with a last axis for the orbits, "
                "as the state is, so use np.where in place of `if`, and NumPy in place of math."
            ) from error
        for name, value in alone.items():
            size = np.abs(value) + (name == "step")
            if np.array_equal(value, again[name]):
                allowed = max(1e-7, 100 * self._given_precision) * size + 1e-13 * size.max()
                if (np.abs(among[name] - value) > allowed).any():
                    return name
            else:
                with suppress(ArithmeticError, ValueError):  # it may refuse NaN
                    if np.isnan(middle(np.nan)[name]).any():
                        return name
        return ""


@runner_of.register(VectorizedSolver)
class _VectorizedRunner(BatchRunner):
    system: VectorizedSolver

    def __init__(self, system: VectorizedSolver, stepper: Stepper) -> None:
        super().__init__(system, stepper, max(_NUMBERS_AT_ONCE // stepper.rows, 2))
        system.require_no_hidden_state()

    def run_batch(self, x: Array, values: Sequence[base.Values], steps: int) -> Any:
        self.system.require_no_hidden_state()
        pools, rows, copies = x.shape
        with np.errstate(all="ignore"):
            end, history = self.system.run_pools(np.hstack([*x]), values, steps)
        by_pool = history.reshape(steps, -1, pools, copies)
        found = [base.Pooled.of(by_pool[:, :, i]) for i in range(pools)]
        return end.reshape(rows, pools, copies).swapaxes(0, 1), found
