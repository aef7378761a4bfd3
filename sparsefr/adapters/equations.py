"""A system from its equations, written once for one grid point."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from sparsefr.adapters.driven import with_time
from sparsefr.stepping.markers import named
from sparsefr.stepping.system import System

Rule = Callable[[Any, Any], Mapping[str, Any]]


def from_equations(
    rule: Rule,
    initial_state: Mapping[str, Any],
    parameters: Mapping[str, Any],
    objectives: Mapping[str, Callable[..., Any]],
    dt: float | None = None,
    *,
    shape: Sequence[int] | None = None,
    boundaries: Any = "periodic",
    data: Mapping[str, Any] | None = None,
    conserved: Sequence[str] = (),
    constraints: Rule | None = None,
    stiff: Rule | None = None,
    comm: Any = None,
) -> System:
    """A compiled, distributed System with every operator, from a rule for one grid point.

    rule           rule(f, p) returns a dict with each field's rate of change; without `dt`, its
                   next value. f["u"] is a field here, and f["u"][1, 0] is the same at a neighbour.
                   f["t"] is the time, unless a field has that name.
    initial_state  For each field a number, an array on the grid, or a function `start(rng, *index)`
                   that gives this rank's part from its indices along each axis.
    parameters     Numbers, or arrays on the grid, which the rule indexes like fields. In place of
                   an array, a function `make(*index)` gives this rank's part, and no rank holds
                   more.
    objectives     {name: function(f, p)}. Each is averaged over the grid.
    dt             The time step of the classical Runge-Kutta scheme, or None for a map.
    shape          Of the grid, with up to three axes. () is a system of ODEs. By default it is that
                   of the arrays given.
    boundaries     "periodic", {"value": v} or {"slope": s}, for all axes or in a list for each.
    data           Fixed arrays on the grid, such as masks, or functions `make(*index)` that give
                   this rank's part of one. The rule reads them from f.
    conserved      The fields whose mean the rule conserves.
    constraints    constraints(f, p) returns a dict of formulas that must be zero, each named after
                   a new field that is solved for. They are linear in those fields. A formula may
                   also be a condition on the state, such as a divergence, which its field upholds.
    stiff          stiff(f, p) returns linear terms that are added to some fields' rates and taken
                   implicitly, so that they do not limit dt. The scheme is then of third order.
    comm           An mpi4py communicator, over whose ranks the grid is split along every axis.
    """
    # SymPy takes a third of a second to import, which other adapters need not wait for.
    from sparsefr.equations.system import Equations

    more: dict[str, Any] = {"shape": shape, "boundaries": boundaries, "data": data, "comm": comm}
    more |= {"conserved": conserved, "constraints": constraints, "stiff": stiff}
    system = Equations(rule, initial_state, parameters, objectives, dt, **more)
    return named(with_time(system, system.clock), rule, objectives, constraints, stiff)
