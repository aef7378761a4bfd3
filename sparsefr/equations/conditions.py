"""Constraints on the state alone, each held by a field of its own that the rule reads.

A pressure holds div u = 0 at every point, and a uniform force holds a mean such as the flow rate.
The rate is F + B z, with z those fields, and a condition c is held by asking of z that

    Dc (F + B z) + dc/dt + c / dt = 0.

The second term is that of moving walls. The last takes away any c that there is.
"""

from collections.abc import Mapping
from typing import Any

import sympy

from sparsefr.equations.functions import slope
from sparsefr.equations.model import Model
from sparsefr.equations.values import FIELD, GRID, KEPT, STEP, TIME
from sparsefr.equations.walls import Wall, beyond, homogeneous, mirrors
from sparsefr.errors import UsageError

Rates = Mapping[int, Any]  # by the field of the state
_OPEN = Wall(value=0.0, at=0.5)  # for a pressure, where the flow may leave


def hold_conditions(model: Model, is_flow: bool) -> dict[int, Any]:
    """Returns, for each condition, a symbol that stands for its last two terms."""
    tracer, given = model.tracer, dict(model.constraints)
    model.conditions = {z: c for z, c in given.items() if not _reads(model, c) & {*given}}
    forces = [z for z, c in model.conditions.items() if _is_one_number(model, c)]
    pressures = [z for z in model.conditions if z not in forces]
    for z, c in model.conditions.items():
        is_a_stencil = model.fields_in(c) == _reads(model, c)
        if not (is_flow and _reads(model, c) and (z in forces or is_a_stencil)):
            raise UsageError(
                f"The constraint for {model.names[z]!r} does not read that field. Only a flow "
                "(with dt) can hold a condition on its state. That must be a stencil, such as a "
                "divergence, or one number, such as a mean over the whole grid."
            )
    constrained = sorted(set().union(*(_reads(model, c) for c in model.conditions.values())))
    is_pulled = {z: _open_the_sides(model, z) for z in pressures}
    free, pushes = {}, {}
    for i in constrained:
        free[i], pushes[i] = _split_rate(model, i)
    pulls = {z: tracer.symbol(FIELD, tracer.new_field()) for z in model.conditions}

    def with_pressures(rates: Rates, fields: Mapping[int, int], pulled: Mapping[int, Any]) -> Rates:
        """Set the equations of these fields, which stand for the pressures, and add their push."""
        total = {i: rate + _push_of(model, pushes[i], fields) for i, rate in rates.items()}
        for z, field in fields.items():
            model.constraints[field] = pulled.get(z, 0) + _change(model, given[z], total)
        return total

    units = {g: {i: _push_of(model, pushes[i], {g: None}) for i in constrained} for g in forces}
    own = {z: z for z in pressures}
    if any(_diverges(model, given[z], unit) for z in pressures for unit in units.values()):
        own = {z: model.new_like(z, model.walls[z]) for z in pressures}
        model.constraints |= {z: _here(model, z) - _here(model, own[z]) for z in pressures}
        for g in forces:  # each has a pressure of its own, which an obstacle makes
            answers = {z: model.new_like(z, homogeneous(model.walls[z])) for z in pressures}
            units[g] = dict(with_pressures(units[g], answers, {}))
            for z in pressures:
                model.constraints[z] -= _here(model, g) * _here(model, answers[z])
    rates = with_pressures(free, own, {z: is_pulled[z] * pulls[z] for z in pressures})
    if forces:
        A = [[_change(model, given[row], units[g]) for g in forces] for row in forces]
        b = [pulls[row] + _change(model, given[row], rates) for row in forces]
        _solve_for(model, forces, sympy.Matrix(A), sympy.Matrix(b))
    return pulls


def add_pulls(model: Model, pulls: Mapping[int, Any]) -> None:
    """Put in the last two terms, now that the walls' values are part of the conditions."""
    tracer = model.tracer
    for z, symbol in pulls.items():
        c = model.conditions[z]
        moving = _change(model, c, {}, with_time=True)
        if moving != 0 or _is_one_number(model, c):
            # The stages of a step then miss c by O(dt^2), and pulling at that would cost order.
            field = tracer.new_field()
            model.constraints[field] = _here(model, field) - c
            model.at_the_start.append(field)
            c = _here(model, field)
        model.replace({symbol: c / tracer.constant(STEP) + moving})


def _here(model: Model, field: int) -> Any:
    return model.tracer.symbol(FIELD, field)


def _reads(model: Model, formula: Any) -> set[int]:
    """The fields that it reads, directly or through means."""
    means = model.reductions_in([formula])
    read = model.fields_in(formula).union(*(model.fields_in(r.formula) for r in means.values()))
    return read - {*means}


def _is_one_number(model: Model, formula: Any) -> bool:
    means = [model.tracer.reductions.get(field) for field in model.fields_in(formula)]
    is_of_means = all(mean and KEPT not in mean.picks for mean in means)
    return bool(means and is_of_means and not model.tracer.read_by(formula, GRID))


def _change(model: Model, formula: Any, rates: Rates, with_time: bool = False) -> Any:
    """How fast a formula changes, if the state does at these rates."""
    tracer, total = model.tracer, sympy.S.Zero
    if with_time and model.reads_time:
        total += slope(formula, tracer.constant(TIME))
    for symbol, (_, i, offset) in tracer.read_by(formula, FIELD).items():
        if mean := tracer.reductions.get(i):
            inner = _change(model, mean.formula, rates, with_time)
            is_uniform = not (tracer.read_by(inner, FIELD) or tracer.read_by(inner, GRID))
            change = inner if is_uniform else tracer.reduced(inner, mean.picks)
        else:
            change = tracer.shifted(rates.get(i, sympy.S.Zero), offset)
        total += slope(formula, symbol) * change
    return total


def _diverges(model: Model, c: Any, rates: Rates) -> bool:
    return sympy.expand(_change(model, c, rates)) != 0


def _split_rate(model: Model, i: int) -> tuple[Any, Any]:
    """F and B z of field i. F becomes a solved field, so that it is computed once.

    Both are zero where a wall holds the field.
    """
    tracer, rule, walls = model.tracer, model.rule[i], homogeneous(model.walls[i])
    symbols = [s for s, v in tracer.read_by(rule, FIELD).items() if v.index in model.conditions]
    pushed, stiff = sum((slope(rule, s) * s for s in symbols), sympy.S.Zero), model.stiff.get(i, 0)
    F = _here(model, index := tracer.new_field())
    model.constraints[index] = F - (rule.xreplace(dict.fromkeys(symbols, sympy.S.Zero)) + stiff)
    model.walls[index], model.rule[i] = walls, F + pushed - stiff
    if any(walls):
        pushed *= model.new_mask(lambda a, j: beyond(walls[a], tracer.shape[a], j)[1] != 0)
    return F, pushed


def _push_of(model: Model, pushed: Any, fields: Mapping[int, int | None]) -> Any:
    """B z for some of the fields z, each replaced by another, or by 1 where that is None."""
    tracer, replaced = model.tracer, {}
    for symbol, (_, z, offset) in tracer.read_by(pushed, FIELD).items():
        if z in fields:
            other = fields[z]
            replaced[symbol] = sympy.S.One if other is None else tracer.symbol(FIELD, other, offset)
        elif z in model.conditions:
            replaced[symbol] = sympy.S.Zero
    return pushed.xreplace(replaced)


def _solve_for(model: Model, forces: list[int], A: Any, b: Any) -> None:
    """A forces + b = 0."""
    if (determinant := A.det(method="berkowitz")) == 0:
        raise UsageError(
            f"{' and '.join(model.names[g] for g in forces)} cannot hold the constraint of that "
            "name. Add it to the rate of the field that the constraint reads."
        )
    for g, value in zip(forces, A.adjugate() * b, strict=True):
        model.constraints[g] = _here(model, g) + value / determinant
        model.walls[g] = mirrors(model.walls[g])


def _open_the_sides(model: Model, z: int) -> Any:
    """Where the velocity across a side is given no value, the flow may leave, and the pressure has
    one. Returns a mask that is zero in cells whose outer face is not part of the state."""
    shape, walls, outermost = model.tracer.shape, [*model.walls[z]], set()
    for _, i, offset in model.tracer.read_by(model.conditions[z], FIELD).values():
        for axis, o in enumerate(offset):
            if not (o and (sides := homogeneous(model.walls[i])[axis])):
                continue
            pairs = zip(sides, walls[axis] or (), strict=True)
            low, high = (_OPEN if u.value is None and p.value is None else p for u, p in pairs)
            walls[axis] = low, high
            if sides[o > 0].value is None and abs(o) == 1:
                outermost.add((axis, (shape[axis] - 1) * (o > 0)))
            elif sides[o > 0].ghost(abs(o), 1)[1]:
                raise UsageError(
                    f"A constraint on the state reads {model.fields[i]!r} beyond a wall. On a "
                    'staggered grid, give a velocity across the wall {"value": v, "at": 0} at the '
                    'low end and {"value": v} at the high end. At an outlet, give it {"slope": 0}.'
                )
    model.walls[z] = tuple(walls)
    if not outermost:
        return 1
    return model.new_mask(lambda axis, indices: [(axis, j) not in outermost for j in indices])
