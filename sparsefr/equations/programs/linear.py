"""Equations that are linear in some fields, and the operation that solves them."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.equations.functions import Where, Wrapped, evaluated, slope
from sparsefr.equations.grid import Grid
from sparsefr.equations.model import Model
from sparsefr.equations.solvers.choosing import solver_for
from sparsefr.equations.solvers.matrix import Solver, StencilMatrix, Term
from sparsefr.equations.staged.operations import Fill, Operation, Stencil
from sparsefr.equations.staged.passes import Backwards, Forwards, put_columns
from sparsefr.equations.values import FIELD, GRID, NUMBER, TIME
from sparsefr.errors import UsageError

_KEPT_SOLVERS = 8  # differences go back and forth between a few values of a parameter


class LinearSystem:
    """`equations` are zero, and are linear in the fields that they are keyed by."""

    def __init__(self, model: Model, grid: Grid, equations: Mapping[int, Any]) -> None:
        self._model, self._grid, self.unknown = model, grid, [*equations]
        self._name = model.describe(self.unknown)
        self._terms = [
            Term(row, self.unknown.index(v.index), v.offset, slope(equation, symbol))
            for row, equation in enumerate(equations.values())
            for symbol, v in model.tracer.read_by(equation, FIELD).items()
            if v.index in equations
        ]
        symbols = sorted(set().union(*(t.coefficient.free_symbols for t in self._terms)), key=str)
        self._require_linear(equations, symbols)
        self._variables = {symbol: model.tracer.variables[symbol] for symbol in symbols}
        self.has_parameters = any(map(model.is_varied, symbols))
        self._numbers = [v.index for v in self._variables.values() if v.kind == NUMBER]
        on_grid = {v.index for v in self._variables.values() if v.kind == GRID}
        self._grids = sorted(on_grid & {*range(len(model.grids))})
        self._solvers: dict[Any, Solver] = {}

    def _require_linear(self, equations: Mapping[int, Any], symbols: list[Any]) -> None:
        model = self._model
        choices = [f for equation in equations.values() for f in equation.atoms(Where, Wrapped)]
        jumps = [f.args[0] for f in choices]
        read = set().union(*map(model.fields_in, symbols))
        if read & {*equations} or any(model.fields_in(jump) & {*equations} for jump in jumps):
            raise UsageError(
                f"The equation for {self._name} is nonlinear in what it is solved for. Keep a "
                "linear part there, and move the rest to the rule. For a solver that iterates, use "
                "from_step."
            )
        if read or model.tracer.constants.get(TIME) in symbols:
            raise UsageError(
                f"The equation for {self._name} has a coefficient that changes with the "
                f"{'state' if read else 'time'}, and only parameters and data may set its matrix. "
                "Divide the equation by that coefficient, or keep a constant part of it there and "
                "move the rest to the rule."
            )

    def solver(self, run: Forwards) -> Solver:
        """For the present parameters. Collective."""
        key: Any = run.inputs.P[self._numbers].tobytes()
        if self._grids:
            sums = [zlib.crc32(run.G[:, i].data) for i in self._grids]
            key = (key, self._grid.sum(np.array(sums, float)).tobytes())
        solver = self._solvers.pop(key, None) or self._new_solver(run)
        self._solvers = dict([*self._solvers.items(), (key, solver)][-_KEPT_SOLVERS:])
        return solver

    def _new_solver(self, run: Forwards) -> Solver:
        grid, model = self._grid, self._model

        def value_of(symbol: Any) -> Any:
            kind, index, offset = self._variables[symbol]
            return run.inputs.P[index] if kind == NUMBER else grid.interior(run.G[:, index], offset)

        with np.errstate(all="ignore"):
            terms = [
                t._replace(coefficient=evaluated(t.coefficient, value_of)) for t in self._terms
            ]
            matrix = StencilMatrix(grid, [model.walls[field] for field in self.unknown], terms)
        return solver_for(matrix, self._name, f"{model.names[self.unknown[0]]}_")


class Solve(Operation):
    """A z = b, where the stencil finds b as minus the equations at z = 0."""

    def __init__(self, system: LinearSystem, stencil: Stencil, fill: Fill) -> None:
        known = [value for value in stencil.inputs if value not in fill.inputs]
        super().__init__(known, [*fill.inputs, *stencil.outputs])
        self._system, self._stencil, self._fill = system, stencil, fill
        self._z, self._b, self.taped = fill.inputs, stencil.outputs, stencil.taped

    def forward(self, run: Forwards) -> None:
        for slot in run.slot_of[self._z]:
            run.X[slot] = 0.0
        self._fill.at_walls(run, run.X)
        self._solve(run, run.X, slice(0, 1))
        spans, r_start = [run.used] if run.T.size else [], run.columns.r_start
        # Where a parameter moves the matrix, the source of r holds the solution for e.
        if self._system.has_parameters and run.columns.r_blocks:
            spans = [slice(0, r_start), slice(r_start, run.used.stop)]
        for columns in spans:
            self._solve(run, run.T, columns)

    def _solve(self, run: Forwards, pool: Array, columns: slice) -> None:
        self._stencil.apply(run, pool)
        self._invert(run, pool, run.slot_of[self._b], run.slot_of[self._z], columns, False)
        self._fill.apply(run, pool)

    def backward(self, back: Backwards) -> None:
        self._fill.backward(back)
        self._stencil.set_stage(back.tape)
        z, b = back.slot_of[self._z], back.slot_of[self._b]
        self._invert(back.tape, back.A, z, b, back.used, True)
        back.A[z] = 0.0
        self._stencil.backward(back)

    def _invert(
        self,
        run: Forwards,
        pool: Array,
        sources: Any,
        targets: Any,
        columns: slice,
        transposed: bool,
    ) -> None:
        grid = run.inputs.grid
        b = run.spare.take(len(sources), *grid.own_shape, columns.stop - columns.start)
        for field, slot in zip(b, sources, strict=True):
            field[...] = grid.interior(pool[slot])[..., columns]
        for field, slot in zip(self._system.solver(run).solve(b, transposed), targets, strict=True):
            put_columns(grid.interior(pool[slot]), columns.start, field)
