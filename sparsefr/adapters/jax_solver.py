"""A solver written in JAX: every operator by automatic differentiation."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsefr import components
from sparsefr.adapters.base import SNAPSHOT_WEIGHTS, Adapter, Values, Velocity
from sparsefr.arrays import Array
from sparsefr.device import loops
from sparsefr.device.choosing import default_device
from sparsefr.device.program import Program, program_of
from sparsefr.device.runner import DeviceRunner
from sparsefr.errors import UsageError
from sparsefr.runners.base import Runner
from sparsefr.runners.systems import runner_of
from sparsefr.stepping.by_segments import BySegments
from sparsefr.stepping.contract import parameters_at
from sparsefr.stepping.reversal import Reversal
from sparsefr.stepping.segment import Segment
from sparsefr.stepping.stepper import Stepper
from sparsefr.stepping.system import Hints
from sparsefr.stepping.traced import Point, Traced


@contextmanager
def _tracing(name: str) -> Iterator[None]:
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise UsageError(
            f"JAX cannot trace {name}: {str(error).splitlines()[0]} Use jax.numpy in place of "
            "NumPy and math, and jnp.where in place of `if`; or use from_step, which traces "
            "nothing."
        ) from error


def _joined(state: list[Any]) -> Any:
    return jnp.concatenate([array.ravel() for array in state])


class JaxSolver(Adapter, BySegments):
    """Its own operators take NumPy arrays to JAX's default device and back."""

    def __init__(
        self, step: Callable[..., Any], velocity: Velocity | None, *description: Any
    ) -> None:
        super().__init__(*description)
        self._user_step, self._user_velocity = step, velocity
        self.find_counters(step)
        self._shapes = {name: np.shape(value) for name, value in self.parameters.items()}
        self.segment_hints = Hints(compiled=True, scratch=6.0, rows=self.packing.size)

    # What JAX traces. A state is the arrays of the solver's own, each made real.

    def _user(self, name: str, function: Callable[..., Any], state: Any, p: Point) -> Any:
        values = Values(components.unflattened(p.theta, self._shapes))
        # A function may also read the parameters from the system.
        with _tracing(name), parameters_at(self, values), self.clock.ahead():
            self.clock.step = p.step
            return function(self.packing.assembled(state), values)

    def _step(self, state: Any, p: Point) -> list[Any]:
        return self.packing.parts_of("step", self._user("step", self._user_step, state, p), jnp)

    def _each_objective(self, state: Any, p: Point) -> list[Any]:
        values = [*map(jnp.asarray, self._user("an objective", self.objective_values, state, p))]
        if any(map(jnp.iscomplexobj, values)):
            raise UsageError("Objectives must be real. Give the real and imaginary parts apart.")
        return values

    def _observe(self, state: Any, p: Point) -> Any:
        return jnp.concatenate(
            [each.ravel().astype(float) for each in self._each_objective(state, p)]
        )

    def _velocity(self, state: Any, p: Point) -> list[Any]:
        if self._user_velocity is not None:
            velocity = self._user("velocity", self._user_velocity, state, p)
            return self.packing.parts_of("velocity", velocity, jnp)
        periods = np.where(self.periods > 0, self.periods, np.inf)

        def one_step(x: Any, _: None) -> Any:
            new = _joined(self._step(self.packing.split(x), p))
            return new, new - x - self.periods * jnp.rint((new - x) / periods)

        changes = jax.lax.scan(one_step, _joined(state), length=len(SNAPSHOT_WEIGHTS))[1]
        return self.packing.split(jnp.array(SNAPSHOT_WEIGHTS) @ changes / (self.dt or 1.0))

    def _projection(self) -> Callable[[Any, Any], Any] | None:
        """The user's `project`, if there is one and JAX can trace it. It may be plain NumPy."""
        project = vars(self).get("project_tangents")
        try:
            jax.eval_shape(project, self._example, np.zeros((len(self._example), 2)))  # type: ignore[arg-type]
        except Exception:
            return None
        return project

    @cached_property
    def _traced(self) -> Traced:
        return Traced(
            unknowns=self.packing.size,
            split=self.packing.split,
            join=_joined,
            step=self._step,
            observe=self._observe,
            velocity=self._velocity,
            project=self._projection(),
            shapes=self._shapes,
            theta_at=self._theta_at,
        )

    def _theta_at(self, values: Mapping[str, Any]) -> Array:
        return components.flattened(values, self._shapes)

    def traced(self) -> Traced:
        return self._traced

    @property
    def program(self) -> Program:
        return program_of(self._traced, default_device())

    def _point(self) -> Point:
        return self.program.point(self.parameters, self.clock.step)

    def _of_x_and_theta(self, name: str) -> tuple[Callable[[Any, Any], Any], tuple[Any, Any]]:
        """A function, and where to try it."""
        function, p = loops.flat(self._traced, name), self._point()
        return lambda x, theta: function(x, p._replace(theta=theta)), (self._example, p.theta)

    def prepare_tangents(self) -> None:
        for name, operator in (("step", "step"), ("An objective", "observe")):
            function, point = self._of_x_and_theta(operator)
            # What is left after lowering is what the result depends on.
            if re.search(r"[<x](b?f16|f32)>", jax.jit(function).lower(*point).as_text()):
                raise UsageError(
                    f"{name} computes in float32, which keeps 7 digits, and tangents need float64. "
                    'Call jax.config.update("jax_enable_x64", True) before making any array.'
                )
            try:
                jax.jit(partial(jax.jvp, function)).lower(point, point)
            except (TypeError, ValueError, NotImplementedError) as error:
                raise UsageError(
                    f"{name} has no forward derivative ({str(error).splitlines()[0]}). With "
                    "diffrax, pass adjoint=diffrax.ForwardMode(); in place of odeint, take fixed "
                    "steps."
                ) from None

    def prepare_adjoint(self) -> None:
        function, point = self._of_x_and_theta("step")
        try:
            jax.eval_shape(lambda *point: jax.vjp(function, *point)[1](point[0]), *point)
        except (TypeError, ValueError, NotImplementedError) as error:
            raise UsageError(
                f"step has no reverse derivative ({str(error).splitlines()[0]}), which the adjoint "
                "needs. Take a fixed number of steps, or leave the mode out."
            ) from None

    def _shapes_of_objectives(self) -> list[tuple[int, ...]]:
        state = self.packing.split(self._example)
        return [each.shape for each in jax.eval_shape(self._each_objective, state, self._point())]

    # The System's operators. `BySegments` has those of the step's derivatives.

    def _run(self, name: str, x: Array, *blocks: Array) -> Array:
        return np.asarray(self.program.function(name)(x, self._point(), *blocks))

    def step(self, x: Array) -> Array:
        return self._run("step", x)

    def observe(self, x: Array) -> Array:
        return self._run("observe", x)

    def velocity(self, x: Array) -> Array:
        return self._run("velocity", x)

    def apply_velocity_jacobian(self, e: Array) -> Array:
        return self._run("apply_velocity_jacobian", self.x, e.T).T

    def observe_segment(self, segment: Segment) -> None:
        directions = self.program.directions(segment.parameters)
        segment.sensitivity += self._run("sensitivity", segment.x, segment.v.T, directions).T

    def advance_segment(self, segment: Segment) -> None:
        self.program.advance_arrays(segment, self._point())

    def reverse_segment(self, reversal: Reversal) -> None:
        self.program.reverse_arrays(reversal, self._point())


@runner_of.register(JaxSolver)
def _runner(system: JaxSolver, stepper: Stepper) -> Runner:
    return DeviceRunner(system, stepper, system.program, lambda: system.clock.step)
