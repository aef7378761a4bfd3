"""`from_step`: a system from a Python function that can only step."""

from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from sparsefr.adapters.base import (
    Objectives,
    Parameters,
    Projection,
    Start,
    Velocity,
    timed_step,
)
from sparsefr.adapters.driven import with_time
from sparsefr.adapters.objectives import timed_objectives
from sparsefr.adapters.step_solver import StepSolver
from sparsefr.adapters.vectorized import VectorizedSolver
from sparsefr.arrays import Array
from sparsefr.stepping.clock import Clock
from sparsefr.stepping.markers import named
from sparsefr.stepping.system import System
from sparsefr.tensors import as_arrays, examples_for, given_tensors


def from_step(
    step: Callable[[Array, Parameters], ArrayLike],
    initial_state: Start,
    parameters: Mapping[str, Any],
    objectives: Objectives,
    dt: float | None = None,
    periods: ArrayLike | None = None,
    *,
    velocity: Velocity | None = None,
    project: Projection | None = None,
    scale: ArrayLike | None = None,
    precision: float = 2e-16,
    vectorized: bool = False,
) -> System:
    """A System from a function `step(x, p)` of the state and the dict of parameters.

    A step or an objective that depends on the time takes that as a third argument. What is given as
    a PyTorch tensor, in the state or the parameters, is passed to them as one.

    initial_state  An array of any shape, real or complex, or a dict or tuple of arrays. It may also
                   be a function of a random generator that gives one.
    parameters     {name: a number or an array}.
    objectives     {name: f(x) or f(x, p)}. Each returns a number or an array.
    dt             The time step, if this is a flow.
    periods        The period of each coordinate, with 0 where it does not wrap.
    velocity       velocity(x, p) is a flow's dx/dt. Without it, that is taken from four steps.
    project        `System.project_tangents`, if something is conserved.
    scale          Each coordinate's typical size, where the state's own values would mislead.
    precision      The relative error of a step. It is measured too, and the larger one counts.
    vectorized     The step and the objectives take many orbits at once, along a last axis of every
                   array in the state and of every parameter. An objective returns that axis too.
    """
    clock, sources = Clock(dt), (step, objectives)
    if like := examples_for(initial_state, parameters):
        step, velocity = given_tensors(step, *like), given_tensors(velocity, *like)
        objectives = {name: given_tensors(f, *like) for name, f in objectives.items()}
        initial_state = as_arrays(given_tensors(initial_state, None, like))
        parameters = as_arrays(parameters)
    objectives, timed = timed_objectives(objectives, clock), timed_step(step, clock, True)
    description = (initial_state, parameters, objectives, dt, periods, project, clock)
    kind = VectorizedSolver if vectorized else StepSolver
    system = kind(timed, *description, precision=precision, scale=scale, velocity=velocity)
    return named(with_time(system, clock), *sources)
