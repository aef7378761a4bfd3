"""A user's equations as formulas."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from sparsefr.arrays import Array
from sparsefr.equations.functions import Where
from sparsefr.equations.grid import Grid
from sparsefr.equations.values import (
    FIELD,
    GRID,
    NUMBER,
    STEP,
    TIME,
    WEIGHT,
    Reduction,
    Tracer,
    Variable,
)
from sparsefr.equations.walls import Walls


class Formulas(NamedTuple):
    """What one stencil computes."""

    rule: list[Any]
    variables: dict[Any, Variable]  # those that it uses
    changing: dict[Any, str]  # those of them that stand for the TIME or a stage's WEIGHT
    numbers: int  # parameters that are numbers; constants follow them
    grids: int  # parameters on the grid; data follow them
    unknown: tuple[int, ...] = ()  # fields that a solve is about to find, and that count as zero

    @property
    def fields(self) -> list[int]:
        """Those that it reads."""
        return sorted({v.index for v in self.variables.values() if v.kind == FIELD})

    def widths(self, dimensions: int) -> tuple[int, ...]:
        """How far the stencil reaches along each axis."""
        offsets = [v.offset for v in self.variables.values() if v.kind != NUMBER]
        return tuple(max((abs(o[axis]) for o in offsets), default=0) for axis in range(dimensions))


@dataclass
class Model:
    """Fields are numbered: those of the state, the solved ones, and then any that sparsefr adds."""

    tracer: Tracer
    fields: Sequence[str]
    solved: Sequence[str]
    numbers: Sequence[str]  # the parameters of each kind
    grids: Sequence[str]
    data: list[Callable[[Grid], Array]]  # each makes a rank's part, with its ghost points
    rule: list[Any] = field(default_factory=list)
    stiff: dict[int, Any] = field(default_factory=dict)
    constraints: dict[int, Any] = field(default_factory=dict)  # each is zero
    objectives: list[Any] = field(default_factory=list)
    profiles: list[tuple[int, ...]] = field(default_factory=list)  # the axes that each one keeps
    walls: dict[int, Walls] = field(default_factory=dict)

    # `rewriting.py` fills in the rest.
    changes: list[Any] = field(default_factory=list)  # of each field, as the user wrote them
    shown: list[Any] = field(default_factory=list)  # each field, with the values that walls hold
    conditions: dict[int, Any] = field(default_factory=dict)  # the constraints on the state alone
    at_the_start: list[int] = field(default_factory=list)  # solved once a step, for all its stages
    parts: dict[int, int] = field(default_factory=dict)  # added fields, and what they add up to

    @property
    def names(self) -> list[str]:
        return [*self.fields, *self.solved]

    def original(self, field: int) -> int:
        return self.parts.get(field, field)

    def name_of(self, field: int) -> str:
        return self.names[self.original(field)]

    def new_like(self, field: int, walls: Walls) -> int:
        """A field that is one part of another."""
        part = self.tracer.new_field()
        self.parts[part], self.walls[part] = field, walls
        return part

    def describe(self, unknown: Iterable[int]) -> str:
        """What a solve for these fields is called in a message."""
        return " and ".join(
            f"the {'stiff terms of' if i < len(self.fields) else 'solved field'} {self.names[i]!r}"
            for i in map(self.original, unknown)
            if i < len(self.names)
        )

    def new_data(self, make: Callable[[Grid], Array]) -> Any:
        self.data.append(make)
        return self.tracer.symbol(GRID, len(self.grids) + len(self.data) - 1)

    def new_mask(self, along: Callable[[int, Any], Any]) -> Any:
        """Data that is a product over the axes of `along(axis, indices)`, ghost points included."""

        def make(grid: Grid) -> Array:
            factors = [along(axis, indices) for axis, indices in enumerate(grid.padded_indices())]
            return reduce(np.multiply.outer, factors, np.ones(()))

        return self.new_data(make)

    def fields_in(self, formula: Any) -> set[int]:
        return {v.index for v in self.tracer.read_by(formula, FIELD).values()}

    def reductions_in(self, formulas: Iterable[Any]) -> dict[int, Reduction]:
        """Those that the formulas need, directly or through others."""
        read = {i for formula in formulas for i in self.fields_in(formula)}
        found = {i: r for i, r in self.tracer.reductions.items() if i in read}
        return found and found | self.reductions_in(r.formula for r in found.values())

    def formulas(self, with_objectives: bool = True) -> list[Any]:
        own = [*self.rule, *self.stiff.values(), *self.constraints.values()]
        own += self.objectives * with_objectives
        return own + [r.formula for r in self.reductions_in(own).values()]

    def replace(self, symbols: dict[Any, Any]) -> None:
        for formulas in (self.rule, self.objectives, self.shown):
            formulas[:] = [formula.xreplace(symbols) for formula in formulas]
        for by_field in (self.stiff, self.constraints, self.conditions):
            by_field |= {i: formula.xreplace(symbols) for i, formula in by_field.items()}
        for i, (formula, picks) in self.tracer.reductions.items():
            self.tracer.reductions[i] = Reduction(formula.xreplace(symbols), picks)

    def stencil_of(self, rule: Sequence[Any], unknown: tuple[int, ...] = ()) -> Formulas:
        used = set().union(*(formula.free_symbols for formula in rule))
        variables = {symbol: self.tracer.variables[symbol] for symbol in sorted(used, key=str)}
        constants = self.tracer.constants.items()
        changing = {s: str(name) for name, s in constants if name in (TIME, WEIGHT) and s in used}
        return Formulas([*rule], variables, changing, len(self.numbers), len(self.grids), unknown)

    def numbers_at(self, parameters: Mapping[str, Any], dt: float | None) -> Array:
        """The parameters that are numbers, and then the constants. The changing ones are zero."""
        known = {STEP: dt or 1.0, TIME: 0.0, WEIGHT: 0.0}
        constants = [known.get(constant, constant) for constant in self.tracer.constants]  # type: ignore[arg-type]
        return np.array([*(parameters[name] for name in self.numbers), *constants], dtype=float)

    def on_grid(self, parameters: Mapping[str, Any], grid: Grid) -> list[Array]:
        """This rank's part of each parameter on the grid, with its ghost points. Collective."""
        values = (parameters[name] for name in self.grids)
        return [grid.pad(v[grid.part] if v.shape == grid.shape else v) for v in values]

    def is_varied(self, symbol: Any) -> bool:
        """Whether a tangent can change it."""
        kind, index, _ = self.tracer.variables[symbol]
        return kind == FIELD or index < len(self.numbers if kind == NUMBER else self.grids)

    @property
    def reads_time(self) -> bool:
        return TIME in self.tracer.constants

    @property
    def has_kinks(self) -> bool:
        tests = [w.args[0] for f in self.formulas(with_objectives=False) for w in f.atoms(Where)]
        return any(self.is_varied(symbol) for test in tests for symbol in test.free_symbols)
