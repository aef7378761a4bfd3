"""A system from its equations, written once for one grid point."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from sparsefr.adapters.driven import with_time
from sparsefr.errors import UsageError, unknown, whole_number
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
    from sparsefr.equations.building import build
    from sparsefr.equations.given import real, require_fitting
    from sparsefr.equations.tracing import Written

    data = data or {}
    _require_dicts(
        initial_state=initial_state, parameters=parameters, objectives=objectives, data=data
    )
    fields = list(initial_state)
    values = {n: real(n, v).copy() if np.ndim(v) else v for n, v in parameters.items()}
    for name in set(data) & {*fields, *values}:
        raise UsageError(f"{name!r} names data, and also a field or a parameter. Rename one.")
    for name in set(conserved) - set(fields):
        raise unknown("field in conserved,", name, fields)
    shape = _shape(shape, {**initial_state, **values, **data})
    for group in (initial_state, values, data):
        for name, given in group.items():
            require_fitting(name, given, shape, may_broadcast=group is not values)
    grids = [name for name, value in values.items() if np.ndim(value) or callable(value)]
    if not shape and any(map(callable, values.values())):
        raise UsageError("A system of ODEs has no grid, so its parameters must be numbers.")
    if stiff is not None and dt is None:
        raise UsageError("Stiff terms are part of a rate of change, so they need a time step dt.")
    numbers = [name for name in values if name not in grids]
    written = Written(
        rule, constraints, stiff, objectives, boundaries, fields, numbers, grids, data, shape
    )
    return named(with_time(*build(written, initial_state, values, dt, conserved, comm)), rule)


def _require_dicts(**given: Any) -> None:
    for name, value in given.items():
        if not isinstance(value, Mapping) or not (value or name == "data"):
            raise UsageError(f"{name} must be a dict by name, with at least one entry.")


def _shape(given: Any, arrays: Mapping[str, Any]) -> tuple[int, ...]:
    shapes = {name: np.shape(array) for name, array in arrays.items() if not callable(array)}
    if given is None:
        if not any(shapes.values()) and len(shapes) < len(arrays):
            raise UsageError("Give the grid's shape, or shape=() for a system of ODEs.")
        given = max(shapes.values(), key=lambda shape: (len(shape), np.prod(shape)))
    shape = tuple(whole_number("Each size in shape", n, 1) for n in np.atleast_1d(given).tolist())
    if len(shape) > 3:
        raise UsageError(f"A grid has at most three axes, and this one has shape {shape}.")
    return shape
