"""`from_jax`, which can be imported without JAX."""

from collections.abc import Callable, Mapping
from typing import Any

from sparsefr.adapters.base import Objectives, Projection, Start, Velocity, timed_step
from sparsefr.adapters.driven import with_time
from sparsefr.adapters.objectives import timed_objectives
from sparsefr.device.choosing import load_jax
from sparsefr.stepping.clock import Clock
from sparsefr.stepping.markers import named
from sparsefr.stepping.system import System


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
    load_jax("from_jax")
    from sparsefr.adapters.jax_solver import JaxSolver

    clock = Clock(dt)
    description = (initial_state, parameters, timed_objectives(objectives, clock), dt, periods)
    system = JaxSolver(timed_step(step, clock), velocity, *description, project, clock)
    return named(with_time(system, clock), step, objectives)
