"""From what the user wrote to the programs that step it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from sparsefr.equations.given import own_part, real, require_fitting
from sparsefr.equations.grid import Grid
from sparsefr.equations.programs.schemes import Programs
from sparsefr.equations.rewriting import rewrite
from sparsefr.equations.tracing import Written, trace
from sparsefr.errors import UsageError, whole_number

Rule = Callable[[Any, Any], Mapping[str, Any]]


def programs_of(
    rule: Rule,
    initial_state: Mapping[str, Any],
    parameters: Mapping[str, Any],
    objectives: Mapping[str, Callable[..., Any]],
    dt: float | None,
    shape: Sequence[int] | None = None,
    boundaries: Any = "periodic",
    data: Mapping[str, Any] | None = None,
    constraints: Rule | None = None,
    stiff: Rule | None = None,
    comm: Any = None,
) -> tuple[Programs, dict[str, Any]]:
    """Collective. Also returns the parameters, as this rank holds them."""
    data = data or {}
    _require_dicts(
        initial_state=initial_state, parameters=parameters, objectives=objectives, data=data
    )
    fields = list(initial_state)
    values = {n: real(n, v).copy() if np.ndim(v) else v for n, v in parameters.items()}
    for name in set(data) & {*fields, *values}:
        raise UsageError(f"{name!r} names data, and also a field or a parameter. Rename one.")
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
    functions = rule, constraints, stiff, objectives
    model = trace(Written(*functions, boundaries, fields, numbers, grids, data, shape))
    rewrite(model, data, is_flow=dt is not None)
    widths = model.stencil_of(model.formulas()).widths(len(shape))
    grid = Grid(shape, widths, list(model.walls.values()), comm)
    values |= {n: np.array(own_part(grid, n, v)) for n, v in values.items() if callable(v)}
    return Programs(model, grid, is_flow=dt is not None), values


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
