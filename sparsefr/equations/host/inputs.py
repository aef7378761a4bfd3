"""The arrays that the kernels read beside the fields. `Context` describes each."""

from collections.abc import Mapping
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.compiled.lanes import WIDTH, aligned, whole_lanes
from sparsefr.equations.host.context import OBJECTIVES, Columns, Context
from sparsefr.equations.programs.schemes import Programs
from sparsefr.errors import unknown
from sparsefr.stepping.reversal import Gradient

Labels = tuple[str | None, ...]


def columns_of(k: int, labels: Labels, blocks: int, u: int) -> Columns:
    """For k columns of e, one of v for each label, and blocks of r with u each."""
    r_start, r_width = whole_lanes(k + len(labels)), whole_lanes(u)
    forced = k // WIDTH * WIDTH if labels else r_start
    return Columns(r_start + blocks * r_width, forced, k, r_start, r_width, blocks)


class Inputs:
    """Collective. `rows` are those of a slot."""

    def __init__(self, programs: Programs, rows: int, lanes: int) -> None:
        self._model, self._grid = programs.model, programs.grid
        self._rows, self._lanes = rows, lanes
        self.frame, self.clock = np.zeros(OBJECTIVES + 1, np.int64), np.zeros(2)
        self.P = np.zeros(len(self._model.numbers) + len(self._model.tracer.constants))
        self._entries, self.shares = self._entries_of_objectives()

    @cached_property
    def _G(self) -> Array:
        """Made on first use, since a run may be refused as too large."""
        model, grid = self._model, self._grid
        shape = (len(model.grids) + len(model.data), self._rows, self._lanes)
        G = aligned(prod(shape)).reshape(shape)
        for own, make in zip(G[len(model.grids) :], model.data, strict=True):
            own[: grid.points] = make(grid).reshape(-1, 1)
        return G

    @property
    def on_grid(self) -> Any:
        """The parameters on the grid and then the data, each with its ghost points."""
        return self._G[:, : self._grid.points, 0]

    def set(self, parameters: Mapping[str, Any], dt: float | None, step: int) -> None:
        self.parameters = parameters
        self.P[:], self.clock[:] = self._model.numbers_at(parameters, dt), (step, dt or 1.0)
        for i, padded in enumerate(self._model.on_grid(parameters, self._grid)):
            self._G[i, : padded.size] = padded.reshape(-1, 1)

    def context(self) -> Context:
        grid, lanes = self._grid, self._lanes
        *outer, points = grid.own_shape or (1,)
        planes, lines = (*outer, 1, 1)[:2]
        plane_stride, line_stride = (*grid.strides[:-1], 0, 0)[:2]
        first = int(np.dot(grid.widths, grid.strides))
        geometry = planes, lines, points, plane_stride, line_stride, first
        sums = aligned(len(self.shares) * lanes + WIDTH)
        arrays = self.P, self._G, self._rows * lanes, self._entries, self.shares, sums
        return Context(self.frame, self.clock, lanes, *geometry, *arrays)

    def _entries_of_objectives(self) -> tuple[Any, Array]:
        shape, table, shares = self._grid.shape, [], list[float]()
        for kept in self._model.profiles:
            strides = [
                prod(shape[b] for b in kept if b > a) * (a in kept) for a in range(len(shape))
            ]
            first = len(shares) + int(np.dot(strides, [part.start for part in self._grid.part]))
            *outer, along_line = strides or [0]
            table.append([first, *(*outer, 0, 0)[:2], along_line])
            count = prod(shape[axis] for axis in kept)
            shares += [count / prod(shape)] * count
        return np.array(table, dtype=np.int64), np.array(shares)

    def forcing_of(self, labels: Labels, columns: Columns) -> tuple[Any, Array, Array]:
        """The place in W of each column's weight, or -1, and then W and D."""
        grid, grids = self._grid, self._model.grids
        names, places = [*self._model.numbers, *grids], np.full(len(labels), -1)
        D = np.zeros((grid.points, len(grids), columns.r_start - columns.forced))
        for j, label in enumerate(labels):
            if label is None:
                continue
            name, index = components.locate(self.parameters, label)
            if name not in names:
                raise unknown("parameter for this system's rule,", name, names)
            places[j] = names.index(name) * columns.r_start + columns.v_start + j
            here = [i - part.start for i, part in zip(index, grid.part, strict=False)]
            if name in grids and all(0 <= i < n for i, n in zip(here, grid.own_shape, strict=True)):
                column = columns.v_start - columns.forced + j
                grid.interior(D)[(*here, grids.index(name), column)] = 1.0
        if D.size:
            grid.with_ghosts(D.reshape(grid.points, -1))
        return places, np.zeros((len(names), columns.r_start)), D

    def zero_sums(self, columns: int) -> dict[str, Any]:
        on_grids = np.zeros((self._grid.points, len(self._model.grids), columns))
        on_numbers = np.zeros((len(self._model.numbers), columns))
        return {"columns": columns, "on_grids": on_grids, "on_numbers": on_numbers}

    def move_sums(self, context: Context, gradient: Gradient) -> None:
        """Add the context's sums to the gradient, and clear them."""
        grid, numbers, grids = self._grid, self._model.numbers, self._model.grids
        if context.on_grids.size:
            grid.fold_ghosts(context.on_grids.reshape(grid.points, -1))
        for name, rows in gradient.items():
            if name in numbers:
                rows += context.on_numbers[numbers.index(name)]
            else:
                rows += grid.interior(context.on_grids)[..., grids.index(name), :].reshape(
                    rows.shape
                )
        context.on_grids.fill(0.0)
        context.on_numbers.fill(0.0)
