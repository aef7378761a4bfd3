"""A system from its equations, written once for one grid point."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from sparsefr.adapters.driven import with_time
from sparsefr.adapters.objectives import required_arguments
from sparsefr.arrays import Array
from sparsefr.equations.grid import Grid
from sparsefr.equations.systems import EquationFlow, EquationMap
from sparsefr.equations.walls import parse_boundaries
from sparsefr.equations.workspace import Workspace
from sparsefr.errors import UsageError, unknown, whole_number
from sparsefr.stepping.clock import Clock
from sparsefr.stepping.markers import named
from sparsefr.system import System


def from_equations(
    rule: Callable[[Any, Any], Mapping[str, Any]],
    initial_state: Mapping[str, Any],
    parameters: Mapping[str, Any],
    objectives: Mapping[str, Callable[..., Any]],
    dt: float | None = None,
    *,
    shape: Sequence[int] | None = None,
    boundaries: Any = "periodic",
    data: Mapping[str, Any] | None = None,
    conserved: Sequence[str] = (),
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
    comm           An mpi4py communicator, over whose ranks the grid is split along every axis.
    """
    # SymPy takes a third of a second to import, which other adapters need not wait for.
    from sparsefr.equations.modules import kernels_for
    from sparsefr.equations.tracing import trace

    data = data or {}
    _require_dicts(
        initial_state=initial_state, parameters=parameters, objectives=objectives, data=data
    )
    fields = list(initial_state)
    values = {n: np.array(v, float) if np.ndim(v) else v for n, v in parameters.items()}
    for name in set(data) & {*fields, *values}:
        raise UsageError(f"{name!r} names data, and also a field or a parameter. Rename one.")
    for name in set(conserved) - set(fields):
        raise unknown("field in conserved,", name, fields)
    shape = _shape(shape, {**initial_state, **values, **data}, values)
    grids = [name for name, value in values.items() if np.ndim(value) or callable(value)]
    if not shape and any(map(callable, values.values())):
        raise UsageError("A system of ODEs has no grid, so its parameters must be numbers.")
    numbers = [name for name in values if name not in grids]
    averaged = {
        name: (lambda f, p, g=function: g(f)) if required_arguments(function) == 1 else function
        for name, function in objectives.items()
    }
    formulas = trace(rule, averaged, fields, numbers, grids, list(data), len(shape))

    ends = parse_boundaries(boundaries, fields, len(shape))
    grid = Grid(shape, formulas.widths(len(shape)), ends, comm)
    values |= {n: np.array(_own_part(grid, n, v)) for n, v in values.items() if callable(v)}
    kernels = kernels_for(formulas, len(shape), dt is not None)
    fixed = [partial(_own_part, grid, name, given) for name, given in data.items()]
    clock = Clock(dt)
    clock.is_read = None in formulas.constants
    given = (numbers, grids, formulas.constants, fixed, clock)
    workspace = Workspace(kernels, grid, ends, len(fields), dt is not None, *given)
    starts = [partial(_own_part, grid, name, given) for name, given in initial_state.items()]
    kind = EquationMap if dt is None or clock.is_read else EquationFlow
    system = kind(workspace, starts, [fields.index(name) for name in conserved])
    system.parameters, system.objectives, system.dt = values, list(objectives), dt
    system.comm = comm if shape else None
    return named(with_time(system, clock), rule)


def _require_dicts(**given: Any) -> None:
    for name, value in given.items():
        if not isinstance(value, Mapping) or not (value or name == "data"):
            raise UsageError(f"{name} must be a dict by name, with at least one entry.")


def _shape(given: Any, arrays: Mapping[str, Any], parameters: Mapping[str, Any]) -> tuple[int, ...]:
    shapes = {name: np.shape(array) for name, array in arrays.items() if not callable(array)}
    if given is None:
        if not any(shapes.values()) and len(shapes) < len(arrays):
            raise UsageError("Give the grid's shape, or shape=() for a system of ODEs.")
        given = max(shapes.values(), key=lambda shape: (len(shape), np.prod(shape)))
    shape = tuple(whole_number("Each size in shape", n, 1) for n in np.atleast_1d(given).tolist())
    if len(shape) > 3:
        raise UsageError(f"A grid has at most three axes, and this one has shape {shape}.")
    for name, found in shapes.items():
        broadcasts = len(found) == len(shape) and all(
            n in (1, m) for n, m in zip(found, shape, strict=True)
        )
        if found not in ((), shape) and (name in parameters or not broadcasts):
            raise UsageError(
                f"{name!r} has shape {found}. It must be a number, or have the grid's, {shape}."
            )
    return shape


def _own_part(grid: Grid, name: str, given: Any, *rng: np.random.Generator) -> Array:
    if callable(given):
        takes_indices = not rng or required_arguments(given) != 1
        given = given(*rng, *(grid.coordinates() if takes_indices else ()))
        if np.shape(given) != grid.shape:
            try:
                return np.broadcast_to(np.asarray(given, float), grid.own_shape)
            except ValueError:
                raise UsageError(
                    f"The function for {name!r} gave shape {np.shape(given)}, and this rank's part "
                    f"of the grid has shape {grid.own_shape}."
                ) from None
    return np.broadcast_to(np.asarray(given, float), grid.shape)[(*grid.part, ...)]
