"""From a program's operations to instructions, forwards and transposed."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from math import prod
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.compiled.code import Code
from sparsefr.compiled.lanes import aligned, whole_lanes
from sparsefr.equations.grid import Grid
from sparsefr.equations.host import instructions
from sparsefr.equations.host.context import Context
from sparsefr.equations.host.slots import Numbering
from sparsefr.equations.host.solving import add_solve
from sparsefr.equations.programs.operations import (
    Fill,
    Mix,
    Observation,
    Operation,
    Reduce,
    Solve,
    Stencil,
)
from sparsefr.equations.solvers.matrix import Solver
from sparsefr.equations.values import AVERAGED, KEPT

Values = dict[int, Array]  # the slot of each value, with a row for each point


def values_in(slots: Sequence[Array], numbering: Numbering) -> Values:
    return {value: slots[slot] for value, slot in numbering.items()} if slots else {}


@dataclass(frozen=True)
class Assembler:
    """It adds to `code`. X, T and A are the slots of the state, the tangents and the adjoint."""

    code: Code
    grid: Grid
    context: Context
    kernel: Callable[[str, Stencil], Any]  # by its name
    solver: Callable[[Solve], Solver]
    room: Callable[[int], Array]
    used: int  # columns of the tangents
    pulled: int = 0  # columns of nu

    def with_context(self, **changes: Any) -> "Assembler":
        return replace(self, context=self.context._replace(**changes))

    def forward(self, operations: Iterable[Operation], X: Values, T: Values) -> None:
        """T is empty if there are no tangents."""
        for operation in operations:
            if isinstance(operation, Solve):
                self._solve(operation, X, T)
            elif isinstance(operation, Stencil):
                self._on_state(operation, X)
                if T:
                    self._on_tangents(operation, X, T)
            else:
                self._linear(operation, X, is_state=True)
                if T:
                    self._linear(operation, T, is_state=False)

    def backward(self, operations: Sequence[Operation], X: Values, T: Values, A: Values) -> None:
        """Each operation adds its transpose on its outputs to its inputs, and clears the former.

        X and T are the tape.
        """
        tangents = T or X  # without any, no kernel reads them
        for o in reversed(operations):
            if isinstance(o, Observation):
                self._call("force", o, _of(X, o.inputs), _of(A, o.inputs))
            elif isinstance(o, Stencil):
                inputs = (_of(slots, o.inputs) for slots in (X, tangents, A))
                self._call("pull", o, *inputs, _of(A, o.outputs))
            elif isinstance(o, Solve):
                self._fold(o.fill, A)
                z, b = _of(A, o.fill.inputs), _of(A, o.stencil.outputs)
                self._invert(o, z, b, slice(0, self.context.nu + self.pulled), transposed=True)
                self._clear(z)
                self.backward([o.stencil], X, T, A)
            elif isinstance(o, Fill):
                self._fold(o, A)
            elif isinstance(o, Mix):
                self._mix(instructions.spread, o, A)
            elif isinstance(o, Reduce):
                self._reduce(o, A[o.outputs[0]], A[o.inputs[0]], transposed=True)

    def _call(self, name: str, stencil: Stencil, *slots: Sequence[Array]) -> None:
        weight = (0.0, 1.0) if stencil.weight is None else (stencil.weight, 0.0)
        context, stage = self.code.table(*self.context), np.array([stencil.time, *weight])
        every = [slot for own in slots for slot in own]
        self.code.add(self.kernel(name, stencil), context, stage, *every)

    def _on_state(self, stencil: Stencil, X: Values) -> None:
        name = "observe" if isinstance(stencil, Observation) else "state"
        self._call(name, stencil, _of(X, stencil.inputs), _of(X, stencil.outputs))

    def _on_tangents(self, stencil: Stencil, X: Values, T: Values) -> None:
        name = "sense" if isinstance(stencil, Observation) else "push"
        inputs = _of(X, stencil.inputs), _of(T, stencil.inputs)
        self._call(name, stencil, *inputs, _of(T, stencil.outputs))

    def _linear(self, o: Operation, slots: Values, is_state: bool) -> None:
        """These do the same to the state and to its tangents."""
        if isinstance(o, Fill):
            self._exchange(o, slots)
            self._follow(o, slots, is_state)
        elif isinstance(o, Reduce):
            self._reduce(o, slots[o.inputs[0]], slots[o.outputs[0]], transposed=False)
        elif isinstance(o, Mix) and o.inputs:
            self._mix(instructions.mix, o, slots)
        else:
            self._clear(_of(slots, o.outputs))

    def _clear(self, slots: Iterable[Array]) -> None:
        for slot in slots:
            self.code.add(instructions.clear, slot, slot.size)

    def _mix(self, instruction: Any, mix: Mix, slots: Values) -> None:
        output, inputs = slots[mix.outputs[0]], self.code.table(*_of(slots, mix.inputs))
        self.code.add(instruction, output, output.size, len(inputs), inputs, np.array(mix.weights))

    def _exchange(self, fill: Fill, slots: Values) -> None:
        if split := self.grid.split:
            arrays = [slot[: self.grid.points] for slot in _of(slots, fill.inputs)]
            self.code.pause_for(lambda: split.exchange(*arrays))

    def _follow(self, fill: Fill, slots: Values, is_state: bool) -> None:
        for slot, walls in zip(_of(slots, fill.inputs), fill.walls, strict=True):
            *links, shifts = self.grid.links(walls)
            if len(shifts):
                given = (slot, slot.shape[1], len(shifts), *links, shifts if is_state else 0)
                self.code.add(instructions.follow, *given)

    def _fold(self, fill: Fill, A: Values) -> None:
        for slot, walls in zip(_of(A, fill.inputs), fill.walls, strict=True):
            *links, shifts = self.grid.links(walls)
            if len(shifts):
                self.code.add(instructions.fold, slot, slot.shape[1], len(shifts), *links)
            if split := self.grid.split:
                self.code.pause_for(partial(split.fold, slot[: self.grid.points]))

    def _reduce(self, o: Reduce, source: Array, target: Array, transposed: bool) -> None:
        grid, code, width = self.grid, self.code, source.shape[1]
        points, entries, weights, count = _reduction(grid, o.picks)
        picked = [np.compress(weights != 0, each) for each in (points, entries, weights)]
        every = [points, entries, np.ones(len(points))]  # the others are left out: they may be NaN
        taken, spread = (every, picked) if transposed else (picked, every)
        sums = aligned(whole_lanes(count * width))
        self._clear([sums])
        code.add(instructions.accumulate, sums, source, width, len(taken[0]), taken[1], *taken[::2])
        if grid.split:
            code.pause_for(lambda: np.copyto(sums, grid.sum(sums)))
        self._clear([source if transposed else target])
        code.add(instructions.accumulate, target, sums, width, len(spread[0]), *spread)

    def _solve(self, solve: Solve, X: Values, T: Values) -> None:
        z, b, context = solve.fill.inputs, solve.stencil.outputs, self.context
        self._clear(_of(X, z))
        self._follow(solve.fill, X, is_state=True)
        self._on_state(solve.stencil, X)
        self._invert(solve, _of(X, b), _of(X, z), slice(0, context.lanes))
        self._linear(solve.fill, X, is_state=True)
        spans = [slice(context.skipped, self.used)] if T else []
        # Where a parameter moves the matrix, the source of r holds the solution for e.
        if T and solve.system.has_parameters and context.r_blocks:
            spans = [slice(0, context.r_start), slice(context.r_start, self.used)]
        for columns in spans:
            self._on_tangents(solve.stencil, X, T)
            self._invert(solve, _of(T, b), _of(T, z), columns)
            self._linear(solve.fill, T, is_state=False)

    def _invert(
        self, solve: Solve, b: list[Array], z: list[Array], columns: slice, transposed: bool = False
    ) -> None:
        add_solve(self.code, self.grid, self.solver(solve), (b, z), columns, self.room, transposed)


def _of(slots: Values, values: Iterable[int]) -> list[Array]:
    return [slots[value] for value in values]


def _reduction(grid: Grid, picks: Sequence[int | str]) -> tuple[Any, Any, Array, int]:
    """This rank's points, the entry of the result that each has a share in, its weight there, and
    the number of entries."""
    axes = [*zip(picks, grid.shape, grid.coordinates(), strict=True)]
    weights = [
        1 / size if pick == AVERAGED else 1.0 if pick == KEPT else 1.0 * (index == pick)
        for pick, size, index in axes
    ]
    entries: Any = 0
    for pick, size, index in axes:
        entries = entries * size + index if pick == KEPT else entries
    points = grid.interior(np.arange(grid.points))
    parts = np.broadcast_arrays(points, entries, reduce(np.multiply, weights, 1.0))
    points, entries, weight = (part.flatten() for part in parts)
    return points, entries, weight, prod(size for pick, size, _ in axes if pick == KEPT)
