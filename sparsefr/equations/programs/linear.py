"""Equations that are linear in some fields, and their matrix at given parameters."""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.equations.functions import Where, Wrapped, evaluated, slope
from sparsefr.equations.grid import Grid
from sparsefr.equations.model import Model
from sparsefr.equations.solvers.choosing import Limits, solver_for
from sparsefr.equations.solvers.matrix import Solver, StencilMatrix, Term
from sparsefr.equations.values import FIELD, GRID, NUMBER, STEP, TIME, WEIGHT
from sparsefr.errors import UsageError

_KEPT_SOLVERS = 8  # differences go back and forth between a few values of a parameter


class LinearSystem:
    """`equations` are zero, and are linear in the fields that they are keyed by."""

    def __init__(self, model: Model, grid: Grid, equations: Mapping[int, Any]) -> None:
        self._model, self._grid, self.unknown = model, grid, [*equations]
        self.name = model.describe(self.unknown)
        self.terms = [
            Term(row, self.unknown.index(v.index), v.offset, slope(equation, symbol))
            for row, equation in enumerate(equations.values())
            for symbol, v in model.tracer.read_by(equation, FIELD).items()
            if v.index in equations
        ]
        symbols = sorted(set().union(*(t.coefficient.free_symbols for t in self.terms)), key=str)
        self._require_linear(equations, symbols)
        self.variables = {symbol: model.tracer.variables[symbol] for symbol in symbols}
        self.has_parameters = any(map(model.is_varied, symbols))
        self._numbers = [v.index for v in self.variables.values() if v.kind == NUMBER]
        self.is_weighted = model.tracer.constants.get(WEIGHT) in symbols
        if self.is_weighted:  # which is a multiple of dt
            self._numbers.append(model.tracer.variables[model.tracer.constant(STEP)].index)
        on_grid = {v.index for v in self.variables.values() if v.kind == GRID}
        self._grids = sorted(on_grid & {*range(len(model.grids))})
        self.is_deficient = False  # so some sources have no solution, as far as is known yet
        self._solvers: dict[Any, Solver] = {}

    def _require_linear(self, equations: Mapping[int, Any], symbols: list[Any]) -> None:
        model = self._model
        choices = [f for equation in equations.values() for f in equation.atoms(Where, Wrapped)]
        jumps = [f.args[0] for f in choices]
        read = set().union(*map(model.fields_in, symbols))
        if read & {*equations} or any(model.fields_in(jump) & {*equations} for jump in jumps):
            raise UsageError(
                f"The equation for {self.name} is nonlinear in what it is solved for. Keep a "
                "linear part there, and move the rest to the rule. For a solver that iterates, use "
                "from_step."
            )
        if read or model.tracer.constants.get(TIME) in symbols:
            raise UsageError(
                f"The equation for {self.name} has a coefficient that changes with the "
                f"{'state' if read else 'time'}, and only parameters and data may set its matrix. "
                "Divide the equation by that coefficient, or keep a constant part of it there and "
                "move the rest to the rule."
            )

    def key(self, numbers: Array, on_grid: Sequence[Array]) -> bytes:
        """It changes whenever the matrix does. Collective."""
        key = numbers[self._numbers].tobytes()
        if self._grids:
            sums = [zlib.crc32(np.ascontiguousarray(on_grid[i]).data) for i in self._grids]
            key += self._grid.sum(np.array(sums, float)).tobytes()
        return key

    def solver(
        self, numbers: Array, on_grid: Sequence[Array], weight: float, limits: Limits
    ) -> Solver:
        """Collective. `on_grid` has the parameters on the padded grid, and then the data."""
        numbers = self._with_weight(numbers, weight)
        key = limits, self.key(numbers, on_grid)
        solver = self._solvers.pop(key, None)
        if solver is None:
            prefix = f"{self._model.name_of(self.unknown[0])}_"
            matrix = self._matrix(numbers, on_grid)
            self.is_deficient |= matrix.lost_constant is not None or matrix.has_empty_rows
            solver = solver_for(matrix, self.name, prefix, limits)
        self._solvers = dict([*self._solvers.items(), (key, solver)][-_KEPT_SOLVERS:])
        return solver

    def _matrix(self, numbers: Array, on_grid: Sequence[Array]) -> StencilMatrix:
        grid = self._grid

        def value_of(symbol: Any) -> Any:
            kind, index, offset = self.variables[symbol]
            if kind == NUMBER:
                return numbers[index]
            return grid.interior(on_grid[index].reshape(-1), offset)

        known = {symbol: value_of(symbol) for symbol in self.variables}
        with np.errstate(all="ignore"):
            terms = [t._replace(coefficient=evaluated(t.coefficient, known)) for t in self.terms]
            return StencilMatrix(grid, [self._model.walls[field] for field in self.unknown], terms)

    def _with_weight(self, numbers: Array, weight: float) -> Array:
        tracer, numbers = self._model.tracer, numbers.copy()
        if WEIGHT in tracer.constants:
            numbers[tracer.variables[tracer.constants[WEIGHT]].index] = weight
        return numbers
