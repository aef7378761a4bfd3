"""A solver that offers some of its derivatives as callbacks."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsefr.adapters.base import Objectives, Parameters, Projection, Start, timed_step
from sparsefr.adapters.callback_solver import Callback, Callbacks
from sparsefr.adapters.callback_transposes import CallbackSolver
from sparsefr.adapters.driven import with_time
from sparsefr.adapters.objectives import timed_objectives
from sparsefr.arrays import Array
from sparsefr.stepping.clock import Clock
from sparsefr.stepping.markers import named, takes_time
from sparsefr.stepping.system import System


def from_callbacks(
    step: Callable[[Array, Parameters], ArrayLike],
    initial_state: Start,
    parameters: Mapping[str, Any],
    objectives: Objectives,
    dt: float | None = None,
    periods: ArrayLike | None = None,
    *,
    jacobian: Callback = None,
    hessian: Callback = None,
    perturbation: Callback = None,
    dX: Callback = None,
    gradient: Callback = None,
    velocity: Callback = None,
    velocity_jacobian: Callback = None,
    jacobian_transpose: Callback = None,
    perturbation_transpose: Callback = None,
    blocks: bool = False,
    comm: Any = None,
    weights: ArrayLike | None = None,
    project: Projection | None = None,
) -> System:
    """A System from `step(x, p)` and whichever of these exist, with p the dict of parameters:

    jacobian(x, p), hessian(x, p, v), dX(x, p, name), velocity_jacobian(x, p)  -> an operator
    gradient(x, p)                              -> a (K, m) matrix, or an operator
    perturbation(x, p, name), velocity(x, p)    -> a vector
    jacobian_transpose(x, p)                    -> an operator
    perturbation_transpose(x, p, w)             -> {name: (df/dparameter)^T w}, for a block w

    An operator is an array, a SciPy sparse matrix or LinearOperator, a petsc4py Mat, or a function
    of one vector; with `blocks`, of an (m, k) block. With `comm`, the state is this rank's rows and
    each objective returns this rank's share. The rest is as for `from_step`.

    Any of these that depends on the time takes it next after p, as in hessian(x, p, t, v).
    The last two are for the adjoint, which transposes a Jacobian that is a matrix by itself.
    """
    clock = Clock(dt)

    def timed(callback: Callback, arguments: int) -> Callback:
        is_timed = callback is not None and takes_time(callback, 2, arguments + 1)
        return clock.given_to(callback) if callback and is_timed else callback

    objectives = timed_objectives(objectives, clock)
    given = Callbacks(
        timed_step(step, clock),
        lambda x, p: system.observe_at(x, p),
        *(timed(jacobian, 2), timed(hessian, 3), timed(perturbation, 3), timed(dX, 3)),
        *(timed(gradient, 2), velocity, velocity_jacobian, blocks),
        jacobian_transpose=timed(jacobian_transpose, 2),
        perturbation_transpose=timed(perturbation_transpose, 3),
    )
    description = (initial_state, parameters, objectives, dt, periods, project, clock)
    system: CallbackSolver = CallbackSolver(given, comm, *description)
    if comm is None:
        system.find_counters(given.step)
    if weights is not None:
        system.weights = np.array(weights, dtype=float).reshape(-1)
    return named(with_time(system, clock), step, objectives)
