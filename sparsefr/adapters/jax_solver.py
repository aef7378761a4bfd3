"""A solver written in JAX: every operator by automatic differentiation."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.adapters.base import Objectives, Projection, Start, Velocity, timed_step
from sparsefr.adapters.driven import with_time
from sparsefr.adapters.jax_functions import LARGE, JaxFunctions
from sparsefr.adapters.objectives import timed_objectives
from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.runners.base import BLEW_UP, Failure, Outcome, Values, has_blown_up
from sparsefr.runners.systems import SystemRunner, runner_of
from sparsefr.runners.threads import side_by_side
from sparsefr.stepping.clock import Clock
from sparsefr.stepping.markers import named
from sparsefr.stepping.reversal import Reversal, one_step
from sparsefr.stepping.segment import Segment
from sparsefr.stepping.system import Hints, System

_BATCHED_STEPS = 256
_COLUMNS_AT_ONCE = 16
Batch = tuple[Array, Array]  # the orbits' ends, and their objectives as (orbit, step, K)


def from_jax(
    step: Callable[[Any, dict[str, Any]], Any],
    initial_state: Start,
    parameters: Mapping[str, Any],
    objectives: Objectives,
    dt: float | None = None,
    periods: Any = None,
    *,
    velocity: Velocity | None = None,
    project: Projection | None = None,
) -> System:
    """`from_step` for a `step(x, parameters)` and objectives that JAX can trace.

    Turns on JAX's 64-bit mode. `periods` matter only to a flow that has no `velocity`.
    """
    try:
        import jax
    except ImportError:
        raise UsageError("from_jax needs JAX. Install the extra `sparsefr[jax]`.") from None
    jax.config.update("jax_enable_x64", True)
    clock = Clock(dt)
    description = (initial_state, parameters, timed_objectives(objectives, clock), dt, periods)
    system = JaxSolver(timed_step(step, clock), velocity, *description, project, clock)
    return named(with_time(system, clock), step)


class JaxSolver(JaxFunctions):
    segment_hints = Hints(compiled=True, scratch=6.0)

    def __init__(
        self, step: Callable[..., Any], velocity: Velocity | None, *description: Any
    ) -> None:
        import jax

        super().__init__(*description)
        self._user_step = step
        self.find_counters(step)
        self._shapes = {name: np.shape(value) for name, value in self.parameters.items()}
        self._user_velocity, self._traced = velocity, set[int]()  # sizes of batches
        self._forced: tuple[Any, Array] = None, np.empty(0)  # the last labels, and their directions
        pure = (
            self._f,
            self._phi,
            self._F,
            self._Df,
            self._D2f,
            self._X,
            self._DF,
            self._dphi,
            self._change,
            self._scan,
            self._orbits,
            self._phi_transposed,
        )
        self._compiled = {function.__name__: jax.jit(function) for function in pure}
        self._compiled["_back"] = jax.jit(self._back, static_argnums=(5, 6))

    def prepare_tangents(self) -> None:
        import jax

        point = self._example, self._values()
        for name, function in (("step", self._f), ("An objective", self._phi)):
            # What is left after lowering is what the result depends on.
            if re.search(r"[<x](b?f16|f32)>", jax.jit(function).lower(*point).as_text()):
                raise UsageError(
                    f"{name} computes in float32, which keeps 7 digits, and tangents need float64. "
                    'Call jax.config.update("jax_enable_x64", True) before making any array.'
                )
            try:
                jax.jit(partial(jax.jvp, function)).lower(point, point)
            except (TypeError, NotImplementedError) as error:
                raise UsageError(
                    f"{name} has no forward derivative ({str(error).splitlines()[0]}). With "
                    "diffrax, pass adjoint=diffrax.ForwardMode(); in place of odeint, take fixed "
                    "steps."
                ) from None

    def prepare_adjoint(self) -> None:
        import jax

        try:
            point = self._example, self._values()
            jax.eval_shape(lambda *point: jax.vjp(self._f, *point)[1](point[0]), *point)
        except (TypeError, ValueError, NotImplementedError) as error:
            raise UsageError(
                f"step has no reverse derivative ({str(error).splitlines()[0]}), which the adjoint "
                "needs. Take a fixed number of steps, or leave the mode out."
            ) from None

    def _shapes_of_objectives(self) -> list[tuple[int, ...]]:
        import jax

        values = jax.eval_shape(self._each_phi, self._example, self._values())
        return [value.shape for value in values]

    def _values(self, moved: Values | None = None) -> Array:
        values = components.flattened({**self.parameters, **(moved or {})}, self._shapes)
        return np.append(values, self.clock.step) if self.clock.is_read else values

    def _direction(self, label: str | None = None) -> Array:
        """1 at one entry of the parameters; by default, the one that the engine has chosen."""
        zeros = {name: np.zeros(shape) for name, shape in self._shapes.items()}
        label = label or components.label_of(self.parameter, self.parameter_index)
        direction = components.flattened(components.shifted(zeros, label, 1.0), self._shapes)
        return np.append(direction, 0.0) if self.clock.is_read else direction

    def _run(self, name: str, x: Array, *rest: Any) -> Array:
        return np.asarray(self._compiled[name](x, self._values(), *rest))

    def batch(self, x: Array, values: Sequence[Values], steps: int) -> Callable[[], Batch]:
        """A task that advances the rows of x together. Any thread may run it."""
        room = np.zeros((_BATCHED_STEPS, len(x), len(self.objectives)))
        p, orbits = np.array([self._values(own) for own in values]), self._compiled["_orbits"]
        tick = (np.arange(p.shape[1]) == p.shape[1] - 1) * self.clock.is_read
        if len(x) not in self._traced:  # tracing calls the user's code, so this thread does it
            orbits(x, p, 0, room)
            self._traced.add(len(x))

        def run() -> Batch:
            state, parts = x, []
            for start in range(0, steps, len(room)):
                count = min(steps - start, len(room))
                state, history = orbits(state, p + start * tick, count, room)
                parts.append(np.asarray(history)[:count])
            return np.asarray(state), np.concatenate(parts).swapaxes(0, 1)

        return run

    # The System's operators.

    def step(self, x: Array) -> Array:
        return self._run("_f", x)

    def observe(self, x: Array) -> Array:
        return self._run("_phi", x)

    def velocity(self, x: Array) -> Array:
        return self._run("_F", x)

    def perturbation(self) -> Array:
        return self._run("_X", self.x, np.zeros_like(self.x), self._direction())

    def apply_gradient(self, e: Array) -> Array:
        return self._run("_dphi", self.x, e)

    def objective_perturbation(self) -> Array:
        unmoved = np.zeros((len(self.x), 1))
        return self._run("_change", self.x, unmoved, self._direction()[None])[:, 0]

    def apply_jacobian(self, e: Array) -> Array:
        return self._run("_Df", self.x, e)

    def apply_hessian(self, v: Array, e: Array) -> Array:
        return self._run("_D2f", self.x, e, v, 0 * self._values(), np.zeros_like(e))

    def apply_dX(self, e: Array) -> Array:
        unmoved = np.zeros_like(self.x)
        return self._run("_D2f", self.x, e, unmoved, self._direction(), np.zeros_like(e))

    def apply_velocity_jacobian(self, e: Array) -> Array:
        return self._run("_DF", self.x, e)

    def _transposed(self, w: Array, e: Array | None = None) -> tuple[Array, dict[str, Array]]:
        self.reverse_segment(step := one_step(self, self.x, w, e, self._shapes))
        return step.nu, step.gradient

    def apply_jacobian_transpose(self, w: Array) -> Array:
        return self._transposed(w)[0]

    def perturbation_transpose(self, w: Array) -> dict[str, Array]:
        return self._transposed(w)[1]

    def apply_hessian_transpose(self, w: Array, e: Array) -> Array:
        return self._transposed(w, e)[0][:, 0]

    def apply_dX_transpose(self, w: Array, e: Array) -> dict[str, Array]:
        return self._transposed(w, e)[1]

    def objective_gradient(self) -> Array:
        return np.asarray(self._compiled["_phi_transposed"](self.x, self._values())[0])

    def objective_perturbation_transpose(self) -> dict[str, Array]:
        _, rows = self._compiled["_phi_transposed"](self.x, self._values())
        return components.split(rows, self._shapes)

    def reverse_segment(self, reversal: Reversal) -> None:
        r = reversal
        given = (r.x, self._values(), r.e, r.eps, r.nu, r.steps, (r.is_forced, r.mu))
        r.eps[:], r.nu[:], found = self._compiled["_back"](*given)
        for name, rows in components.split(found, self._shapes).items() if r.gradient else ():
            if name in r.gradient:
                r.gradient[name] += rows

    def advance_segment(self, segment: Segment) -> None:
        s, k, p = segment, segment.e.shape[1], self._values()
        if s.parameters != self._forced[0]:
            rows = [self._direction(label) if label else 0 * p for label in s.parameters]
            self._forced = s.parameters, np.reshape(rows, (len(rows), len(p)))
        directions = self._forced[1]
        at_once = _COLUMNS_AT_ONCE if len(s.x) >= LARGE else k + 1
        for first in range(0, max(k, 1), at_once):
            e, r = s.e.T[first : first + at_once], s.r.transpose(2, 0, 1)[first : first + at_once]
            outputs = self._compiled["_scan"](s.x, p, e, s.v.T, r, directions, s.forcing)
            x, e[:], v, r[:], objectives, sensitivity = map(np.asarray, outputs)
            del outputs
        s.x[:], s.v[:], s.objectives[:] = x, v.T, objectives
        if s.sensitivity.size:
            s.sensitivity += sensitivity


@runner_of.register(JaxSolver)
class _JaxRunner(SystemRunner):
    system: JaxSolver

    def advance(
        self, orbits: Sequence[Array], values: Sequence[Values], steps: int
    ) -> list[Outcome]:
        """In two batches on any number of cores, since a batch's size may change the last bits."""
        half = -(-len(orbits) // 2)
        try:
            tasks = [
                self.system.batch(np.array(orbits[i : i + half]), values[i : i + half], steps)
                for i in range(0, len(orbits), half)
            ]
            ends, histories = map(np.concatenate, zip(*side_by_side(tasks), strict=True))
        except Exception as error:  # from a callback; taking them one by one finds whose it is
            if len(orbits) == 1:
                return [Failure.of(error)]
            return [self.advance([x], [p], steps)[0] for x, p in zip(orbits, values, strict=True)]
        for x, end in zip(orbits, ends, strict=True):
            x[:] = end
        return [BLEW_UP if has_blown_up(*o) else o[1] for o in zip(ends, histories, strict=True)]
