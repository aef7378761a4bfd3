"""What a user may write for convenience, turned into formulas, data and walls of plain numbers.

It is all done on the formulas, so every derivative follows without any code of its own.
"""

from collections.abc import Mapping
from functools import partial
from math import prod
from typing import Any

import numpy as np
import sympy

from sparsefr.equations import given as on_grid
from sparsefr.equations.functions import Where, slope
from sparsefr.equations.model import Model
from sparsefr.equations.values import FIELD, GRID, STEP
from sparsefr.equations.walls import Walls, beyond, homogeneous
from sparsefr.errors import UsageError


def rewrite(model: Model, data: Mapping[str, Any], is_flow: bool) -> None:
    _continue_coordinates(model, data)
    _pick_by_masks(model)
    _hold_conditions(model, is_flow)
    for field in model.walls:
        _lift_walls(model, field)


def _continue_coordinates(model: Model, data: Mapping[str, Any]) -> None:
    """Data is a coordinate if the rule divides by its differences. A mirror would spoil those."""
    tracer, powers = model.tracer, set().union(*(f.atoms(sympy.Pow) for f in model.formulas()))
    divisors = [power.base for power in powers if power.exp.is_negative]
    for i, (name, given) in enumerate(data.items()):
        index = len(model.grids) + i
        here = tracer.symbol(GRID, index)
        level = {s: here for s, v in tracer.variables.items() if v[:2] == (GRID, index)}
        if any(divisor.xreplace(level) == 0 for divisor in divisors):
            model.data[i] = partial(on_grid.continued, name, given)
            if not callable(given):
                model.notes.append(
                    f"The coordinate {name!r} was continued beyond each end by its last spacing. "
                    "If the next point lies elsewhere, give it as a function of the index."
                )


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


def _hold_conditions(model: Model, is_flow: bool) -> None:
    """A constraint c on the state alone, such as div u, is held by its field, such as a pressure.

    The rate is F + B z, with z those fields. The constraint on z is then c / dt + Dc (F + B z) = 0,
    which makes any c that there is decay. F becomes a solved field, so that it is computed once.
    """
    tracer, state = model.tracer, range(len(model.fields))
    solved = {*model.constraints}
    conditions = {z: c for z, c in model.constraints.items() if not model.fields_in(c) & solved}
    for z, c in conditions.items():
        if not (is_flow and model.fields_in(c) and model.fields_in(c) <= {*state}):
            raise UsageError(
                f"The constraint for {model.solved[z - len(state)]!r} does not read that field. "
                "Only a flow (with dt) can hold a condition on its state, such as a divergence of "
                "zero, and the condition must be a stencil, without means."
            )
    constrained = sorted(set().union(*map(model.fields_in, conditions.values())))
    rates = {i: _split_rate(model, i, {*conditions}) for i in constrained}
    for z, c in conditions.items():
        model.constraints[z] = c / tracer.constant(STEP)
        for symbol, (_, i, offset) in tracer.read_by(c, FIELD).items():
            _require_closed(model, i, offset)
            model.constraints[z] += slope(c, symbol) * tracer.shifted(rates[i], offset)


def _split_rate(model: Model, i: int, pressures: set[int]) -> Any:
    """Rewrite the rate of field i as F + B z, and return that in a form that is zero on walls."""
    tracer, rule, walls = model.tracer, model.rule[i], model.walls[i]
    symbols = [s for s, v in tracer.read_by(rule, FIELD).items() if v.index in pressures]
    pushed, stiff = sum(slope(rule, s) * s for s in symbols), model.stiff.get(i, 0)
    F = tracer.symbol(FIELD, index := tracer.new_field())
    model.constraints[index] = F - (rule.xreplace(dict.fromkeys(symbols, sympy.S.Zero)) + stiff)
    model.walls[index], model.rule[i] = homogeneous(walls), F + pushed - stiff
    if not any(walls):
        return F + pushed
    shape, plain = tracer.shape, model.walls[index]
    return F + pushed * model.new_mask(lambda a, j: beyond(plain[a], shape[a], j)[1] != 0)


def _require_closed(model: Model, i: int, offset: tuple[int, ...]) -> None:
    for o, sides in zip(offset, homogeneous(model.walls[i]), strict=True):
        if o and sides and sides[o > 0].ghost(abs(o), 1)[1]:
            raise UsageError(
                f"A constraint on the state reads {model.fields[i]!r} beyond a wall. On a "
                'staggered grid, give a velocity across the wall {"value": v, "at": 0} at the low '
                'end and {"value": v} at the high end. For an open side, write the equation for '
                "the pressure as the constraint."
            )


def _lift_walls(model: Model, field: int) -> None:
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
                    unit = model.new_mask(ghosts)
                    for symbol, offset in read:
                        if offset[axis] * (2 * end - 1) >= (0 if wall.holds_last_point else 1):
                            lifted[symbol] += tracer.shifted(unit * formula, offset)
    if changed := {symbol: new for symbol, new in lifted.items() if new != symbol}:
        model.replace(changed)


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
