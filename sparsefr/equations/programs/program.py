"""Putting the operations that some formulas need in order."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from graphlib import TopologicalSorter
from itertools import count
from typing import Any, NamedTuple

import sympy

from sparsefr.equations.functions import slope
from sparsefr.equations.grid import Grid
from sparsefr.equations.model import Formulas, Model
from sparsefr.equations.programs.linear import LinearSystem
from sparsefr.equations.programs.operations import (
    Fill,
    Mix,
    Observation,
    Operation,
    Reduce,
    Solve,
    Stencil,
)
from sparsefr.equations.values import FIELD
from sparsefr.equations.walls import Walls, holds_points
from sparsefr.errors import UsageError

Known = dict[int, int]  # the value of each field at one stage


class Program(NamedTuple):
    """Its first values are the state's fields, filled."""

    operations: Sequence[Operation]
    results: Sequence[int]


class Shared:
    """What is costly to make, and is the same in every stage and program."""

    def __init__(self, model: Model, grid: Grid) -> None:
        self.model = model
        self.formulas = cache(model.stencil_of)
        self.system = cache(lambda equations: LinearSystem(model, grid, dict(equations)))


class Builder:
    """Its `time` and `weight` are given to the stencils that are added next."""

    def __init__(self, shared: Shared) -> None:
        self.shared, self.model = shared, shared.model
        self.state = [*range(len(self.model.fields))]
        self._operations: list[Operation] = []
        self._values, self._filled = count(len(self.state)), {*self.state}
        self.time = 0.0
        self.weight: float | None = None

    def program(self, results: Sequence[int]) -> Program:
        return Program(self._operations, results)

    def _new(self, number: int) -> list[int]:
        return [next(self._values) for _ in range(number)]

    def _fill_of(self, walls: Mapping[int, Walls]) -> Fill:
        self._filled |= {*walls}
        return Fill([*walls], [], [*walls.values()])

    def fill(self, walls: Mapping[int, Walls]) -> None:
        """With the walls of each value."""
        if walls:
            self._operations.append(self._fill_of(walls))

    def mix(self, weights: dict[int, float]) -> int:
        output = next(self._values)
        self._operations.append(Mix([*weights], [output], [*weights.values()]))
        return output

    def compute(self, formulas: Sequence[Any], known: Known) -> list[int]:
        """The solved fields and means that they need are added to `known` on the way."""
        self.solve(self._read_by(formulas), self.model.constraints, known)
        self._operations.append(stencil := self._stencil(formulas, known))
        return [*stencil.outputs]

    def observe(self, known: Known) -> None:
        objectives = self.model.objectives
        self.solve(self._read_by(objectives), self.model.constraints, known)
        formulas = self.shared.formulas(tuple(objectives))
        self._operations.append(Observation(self._inputs(formulas, known), [], formulas, 0.0, None))

    def _read_by(self, formulas: Iterable[Any]) -> set[int]:
        return set().union(*map(self.model.fields_in, formulas))

    def _stencil(self, rule: Sequence[Any], known: Known, unknown: tuple[int, ...] = ()) -> Stencil:
        formulas = self.shared.formulas(tuple(rule), unknown)
        inputs = self._inputs(formulas, known)
        return Stencil(inputs, self._new(len(rule)), formulas, self.time, self.weight)

    def _inputs(self, formulas: Formulas, known: Known) -> list[int]:
        """The values that a stencil reads, which are filled first where it reads their ghosts."""
        walls = self.model.walls
        self.fill(
            {
                known[v.index]: walls[v.index]
                for v in formulas.variables.values()
                if v.kind == FIELD and v.index in walls and known[v.index] not in self._filled
                if any(v.offset) or holds_points(walls[v.index])
            }
        )
        return [known[field] for field in formulas.fields]

    def solve(self, wanted: Iterable[int], equations: Mapping[int, Any], known: Known) -> None:
        """Add the wanted fields to `known`. Those that need each other are solved together."""
        means = self.model.tracer.reductions
        formulas = {**equations, **{field: mean.formula for field, mean in means.items()}}
        needs = {field: self.model.fields_in(f) - {*known} for field, f in formulas.items()}
        order = TopologicalSorter(_groups({*wanted} - {*known}, needs))
        order.prepare()
        while order.is_active():
            plain: dict[int, Any] = {}  # these share one pass over the grid
            for group in sorted(ready := order.get_ready()):
                if len(group) == 1 and (found := self._explicit(group[0], formulas)) is not None:
                    plain[group[0]] = found
                else:
                    self._solve_together({i: formulas[i] for i in group}, known)
            if plain:
                self._operations.append(stencil := self._stencil([*plain.values()], known))
                known |= zip(plain, stencil.outputs, strict=True)
            for field in sorted({*plain} & {*means}):
                source, known[field] = known[field], next(self._values)
                self._operations.append(Reduce([source], [known[field]], means[field].picks))
            order.done(*ready)

    def _explicit(self, field: int, formulas: Mapping[int, Any]) -> Any:
        """What a mean is taken of; or the field's own formula, if that needs no solve."""
        equation, here = formulas[field], self.model.tracer.symbol(FIELD, field)
        if field in self.model.tracer.reductions:
            return equation
        rest, factor = equation.xreplace({here: sympy.S.Zero}), slope(equation, here)
        is_plain = factor.is_number and factor != 0 and equation == rest + factor * here
        return -rest / factor if is_plain and field not in self.model.fields_in(rest) else None

    def _solve_together(self, equations: dict[int, Any], known: Known) -> None:
        model, unknown, read = self.model, tuple(equations), self._read_by(equations.values())
        if any(field in model.tracer.reductions or field not in read for field in unknown):
            raise UsageError(
                f"The equation for {model.describe(unknown)} must read that field at a point or "
                "its neighbours, and not through a mean or .at[...]. A constant that the equation "
                "leaves free is fixed for you, by a mean of zero."
            )
        system = self.shared.system(tuple(equations.items()))
        known |= zip(unknown, self._new(len(unknown)), strict=True)
        fill = self._fill_of({known[field]: model.walls[field] for field in unknown})
        stencil = self._stencil([-equation for equation in equations.values()], known, unknown)
        given = [value for value in stencil.inputs if value not in fill.inputs]
        self._operations.append(
            Solve(given, [*fill.inputs, *stencil.outputs], system, stencil, fill)
        )


def _groups(wanted: set[int], needs: Mapping[int, set[int]]) -> dict[tuple[int, ...], set[Any]]:
    """Each group of fields that need each other, with the groups that it needs."""

    def reached(fields: set[int]) -> set[int]:
        more = fields.union(*(needs[field] for field in fields))
        return fields if more == fields else reached(more)

    below = {field: reached({field}) for field in reached(wanted)}
    group = {i: tuple(sorted(j for j in below[i] if i in below[j])) for i in below}
    return {g: {group[j] for j in below[g[0]]} - {g} for g in group.values()}
