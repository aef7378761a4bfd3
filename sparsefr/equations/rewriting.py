"""What a user may write for convenience, turned into formulas, data and walls of plain numbers.

It is all done on the formulas, so every derivative follows without any code of its own.
"""

from collections.abc import Mapping
from functools import partial
from math import prod
from typing import Any

import numpy as np
import sympy

from sparsefr.equations.beyond_walls import continue_data, on_the_wall
from sparsefr.equations.conditions import add_pulls, hold_conditions
from sparsefr.equations.functions import Where
from sparsefr.equations.model import Model
from sparsefr.equations.values import FIELD, GRID
from sparsefr.equations.walls import Walls, beyond, homogeneous


def rewrite(model: Model, data: Mapping[str, Any], is_flow: bool) -> None:
    model.shown = [model.tracer.symbol(FIELD, i) for i in range(len(model.fields))]
    model.changes = [
        rule + model.stiff.get(i, 0) if is_flow else rule - model.shown[i]
        for i, rule in enumerate(model.rule)
    ]
    continue_data(model, data)
    _pick_by_masks(model)
    pulls = hold_conditions(model, is_flow)
    for field in model.walls:
        _lift_walls(model, field, len(data))
    add_pulls(model, pulls)


def _pick_by_masks(model: Model) -> None:
    """An objective is averaged anyway, so one that is a mean or a point needs no field for it."""
    shape = model.tracer.shape
    for k, objective in enumerate(model.objectives):
        if not (found := model.tracer.reduction_of(objective)):
            continue
        places = {axis: pick for axis, pick in enumerate(found.picks) if isinstance(pick, int)}
        model.objectives[k] = found.formula
        if places:
            mask = model.new_mask(lambda axis, i, at=places: i == at.get(axis, i))  # type: ignore[misc]
            count = model.tracer.constant(float(prod(shape[axis] for axis in places)))
            model.objectives[k] = Where(mask, count * found.formula, 0)


def _lift_walls(model: Model, field: int, data: int) -> None:
    """A ghost point is linear in its wall's value. So where that value is a formula, the wall
    takes zero, and the field is read as itself plus the formula times the ghosts of a unit wall."""
    tracer, walls = model.tracer, model.walls[field]
    plain = tuple(sides and (_numbers_of(sides[0]), _numbers_of(sides[1])) for sides in walls)
    model.walls[field] = plain
    read = [(s, v.offset) for s, v in tracer.variables.items() if v[:2] == (FIELD, field)]
    lifted = {symbol: symbol for symbol, _ in read}
    for axis, sides in enumerate(walls):
        for end, wall in enumerate(sides or ()):
            for key, formula in (("value", wall.value), ("slope", wall.slope)):
                if isinstance(formula, sympy.Expr):
                    ghosts = partial(_unit_ghosts, tracer.shape, plain, axis, end, key)
                    place = tracer.shape[axis] - 1 + wall.at if end else -wall.at
                    term = model.new_mask(ghosts) * _taken_at(model, formula, data, axis, place)
                    for symbol, offset in read:
                        if offset[axis] * (2 * end - 1) >= (0 if wall.holds_last_point else 1):
                            lifted[symbol] += tracer.shifted(term, offset)
    if changed := {symbol: new for symbol, new in lifted.items() if new != symbol}:
        model.replace(changed)


def _taken_at(model: Model, formula: Any, data: int, axis: int, place: float) -> Any:
    """The formula with the values that the user's `data` arrays have at this index on an axis."""
    tracer, replaced = model.tracer, {}
    for symbol, (_, index, offset) in tracer.read_by(formula, GRID).items():
        if 0 <= (i := index - len(model.grids)) < data:
            there = model.new_data(partial(on_the_wall, model.data[i], axis, place))
            replaced[symbol] = tracer.shifted(there, offset)
    return formula.xreplace(replaced)


def _numbers_of(wall: Any) -> Any:
    return wall.scaled(*(given if isinstance(given, float) else 0.0 for given in wall[:2]))


def _unit_ghosts(
    shape: tuple[int, ...], walls: Walls, axis: int, end: int, key: str, along: int, indices: Any
) -> Any:
    """The factor `along` one axis of the ghosts of a zero field, if one wall's `key` is 1."""
    sides: Any = homogeneous(walls)[along]
    if along < axis:  # ghosts are filled axis after axis
        return np.ones(len(indices))
    if along > axis:
        return beyond(sides, shape[along], indices)[1]
    unit: Any = tuple(w.scaled(**{key: float(i == end)}) for i, w in enumerate(sides))
    return beyond(unit, shape[along], indices)[2]
