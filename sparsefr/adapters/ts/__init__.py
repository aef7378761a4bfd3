"""A solver that is a PETSc TS."""

from collections.abc import Callable
from typing import Any

from sparsefr.adapters.objectives import Objectives
from sparsefr.stepping.system import System


def from_ts(
    ts: Any,
    parameters: dict[str, Any],
    objectives: Objectives,
    *,
    gradient: Callable[..., Any] | None = None,
) -> System:
    """A System from a petsc4py TS that is ready to solve. Collective.

    Backward Euler, Crank-Nicolson, theta and explicit Runge-Kutta schemes with a fixed step and an
    exact Jacobian get tangents and the adjoint. Any other TS gets differences.

    ts          Its solution vector holds the first state, and its time step is set. sparsefr
                takes it over: it sets where the TS stops, and removes its monitors and trajectory.
    parameters  The dict that the TS's callbacks read. Its numbers and arrays are the parameters,
                and are changed in place. An array may have an entry for each of this rank's rows.
    objectives  {name: f(x), f(x, p) or f(x, p, t)}, where x is this rank's rows as a NumPy array.
                Each returns this rank's share.
    gradient    gradient(x, p) is the objectives' derivative by those rows, as a (K, m) matrix.
                The adjoint of a large system needs it.
    """
    from sparsefr.adapters.ts.coupling import couple  # which imports PETSc

    return couple(ts, parameters, objectives, gradient)
