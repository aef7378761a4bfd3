"""Moving a segment into the packed arrays, running a rule's kernels on it, and moving it back."""

from collections.abc import Mapping, Sequence
from math import prod
from types import ModuleType
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.equations import packed
from sparsefr.equations.grid import Grid
from sparsefr.equations.packed import Columns, Work
from sparsefr.equations.walls import Ends, Wall
from sparsefr.errors import unknown
from sparsefr.lanes import WIDTH, aligned
from sparsefr.stepping.segment import Segment

_KEPT_PLANS = 4  # where each holds a D as large as the grid


def whole_lanes(columns: int) -> int:
    return -(-columns // WIDTH) * WIDTH


class Workspace:
    """Collective. `numbers` and `grids` name the parameters, in the order of the kernels."""

    def __init__(
        self,
        kernels: ModuleType,
        grid: Grid,
        ends: Sequence[Ends | None],
        fields: int,
        is_flow: bool,
        numbers: Sequence[str],
        grids: Sequence[str],
        constants: Sequence[float],
        data: Sequence[Any],
    ) -> None:
        self._kernels, self.grid, self.fields, self._is_flow = kernels, grid, fields, is_flow
        self._numbers, self._grids, self._data = list(numbers), list(grids), data
        self._P = np.array([*np.zeros(len(numbers)), *constants, 0.0])
        spare = packed.SLACK * (len(grid.shape) == 1)
        self._slot = spare + (grid.points if is_flow else grid.shift)
        self._points = 4 * self._slot if is_flow else self._slot + grid.points + spare
        self._links, self._share = grid.links(fields), 1 / prod(grid.shape)
        # Beyond a wall, what is given on the grid is mirrored.
        mirror = [walls and ([Wall(slope=0.0)], [Wall(slope=0.0)]) for walls in ends]
        self._mirrored = grid.links(1, mirror)
        # These are made on first use, and kept, since fresh pages are slow to touch.
        self._X = self._T = np.empty(0)
        self._G: Array | None = None
        self._plans: dict[tuple[Any, ...], tuple[Any, ...]] = {}

    def _with_ghosts(self, array: Array) -> Array:
        if self.grid.split:
            self.grid.split.exchange(array)
        packed.copy_rows(array, self._mirrored.target, self._mirrored.source)
        return array

    def _on_grid(self, parameters: Mapping[str, Any]) -> Array:
        grid, count = self.grid, len(self._grids)
        if is_new := self._G is None:
            self._G = np.zeros((grid.points + packed.SLACK, count + len(self._data)))[: grid.points]
            for i, part in enumerate(self._data):
                grid.interior(self._G)[..., count + i] = part()
        assert self._G is not None
        for i, name in enumerate(self._grids):
            grid.interior(self._G)[..., i] = parameters[name][grid.part]
        return self._with_ghosts(self._G) if is_new or count else self._G

    def _forcing_of(
        self, labels: tuple[str | None, ...], columns: Columns, parameters: Mapping[str, Any]
    ) -> tuple[Any, Array]:
        """Each column's row of W, and D."""
        grid, names, codes = self.grid, self._numbers + self._grids, []
        D = np.zeros((grid.points, len(self._grids), columns.r_start - columns.forced))
        for column, label in enumerate(labels, columns.v_start - columns.forced):
            name, index = components.locate(parameters, label) if label else (None, ())
            if name is not None and name not in names:
                raise unknown("parameter for this system's rule,", name, names)
            codes.append(-1 if name is None else names.index(name))
            if name in self._grids and all(
                p.start <= i < p.stop for i, p in zip(index, grid.part, strict=True)
            ):
                here = (i - p.start for i, p in zip(index, grid.part, strict=True))
                grid.interior(D)[(*here, self._grids.index(name), column)] = 1.0
        self._with_ghosts(D.reshape(grid.points, -1))
        return np.array(codes, dtype=np.int64), D

    def _plan(self, segment: Segment, parameters: Mapping[str, Any]) -> tuple[Any, ...]:
        """What depends only on the segment's columns: their places, the codes, D and W."""
        k, (blocks, _, u) = segment.e.shape[1], segment.r.shape
        if (key := (k, blocks, u, segment.parameters)) not in self._plans:
            v_end = k + len(segment.parameters)
            r_start, r_width = whole_lanes(v_end), whole_lanes(u)
            forced = k // WIDTH * WIDTH if v_end > k else r_start
            columns = Columns(r_start + blocks * r_width, forced, k, r_start, r_width, blocks)
            if len(self._plans) > (_KEPT_PLANS if self._grids else 8 * _KEPT_PLANS):
                self._plans.clear()
            W = np.zeros((len(self._numbers) + len(self._grids) + 1, r_start))
            self._plans[key] = (
                columns,
                *self._forcing_of(segment.parameters, columns, parameters),
                W,
            )
        return self._plans[key]

    def _load(self, segment: Segment, parameters: Mapping[str, Any], dt: float | None) -> Work:
        columns, codes, D, W = self._plan(segment, parameters)
        rows = self._points * self.fields
        if len(self._T) < rows * columns.width or not len(self._X):
            self._T = np.empty(0)
            self._X, self._T = aligned(rows), aligned(rows * columns.width)
        for i, name in enumerate(self._numbers):
            self._P[i] = parameters[name]
        G = self._on_grid(parameters)
        work = Work(
            (self._X, self._T, G, D, self._P, W, self.grid.geometry, columns),
            *(self._links, self.fields, self._slot, float(dt or 1.0), self._share, codes),
            *(segment.forcing, segment.objectives, segment.sensitivity),
        )
        self._copy(segment, columns, 0, out=False)
        return work

    def _copy(self, segment: Segment, columns: Columns, slot: int, out: bool) -> None:
        blocks, where = (segment.x, segment.e, segment.v, segment.r), self.grid.geometry
        packed.copy_segment(*blocks, self._X, self._T, columns.width, where, self.fields, slot, out)

    def _exchange(self, work: Work, slot: int) -> None:
        points, arrays = self.grid.points, []
        for array, size in ((self._X, self.fields), (self._T, self.fields * work.arrays[7].width)):
            arrays.append(array[slot * size : (slot + points) * size].reshape(points, size))
        self.grid.split.exchange(*arrays)

    def _fill_ghosts(self, work: Work, slot: int) -> None:
        if self.grid.split:
            self._exchange(work, slot)
        packed.follow_links(self._X, self._T, work.arrays[7].width, self._links, slot * self.fields)

    def advance(self, segment: Segment, parameters: Mapping[str, Any], dt: float | None) -> None:
        work = self._load(segment, parameters, dt)
        if self.grid.split is None:
            self._kernels.run(work)
        else:
            scheme = packed.runge_kutta if self._is_flow else packed.iterate
            scheme.py_func(self._kernels.stage, self._kernels.observe, self._exchange, work)
        end = 0 if self._is_flow or segment.steps % 2 == 0 else self._slot
        self._copy(segment, work.arrays[7], end, out=True)

    def apply_rule(self, segment: Segment, parameters: Mapping[str, Any]) -> None:
        """Replace the segment's state and tangents by the rule's value and its tangents."""
        work = self._prepared(segment, parameters)
        zero, rows = 2 * self._slot * self._is_flow, self._slot * self.fields
        if self._is_flow:
            self._X[2 * rows : 3 * rows] = 0.0
            self._T[2 * rows * work.arrays[7].width : 3 * rows * work.arrays[7].width] = 0.0
        self._kernels.stage(work.arrays, 0, self._slot, zero, 1.0)
        self._copy(segment, work.arrays[7], self._slot, out=True)

    def observe(self, segment: Segment, parameters: Mapping[str, Any]) -> None:
        """Fill in the objectives and their sensitivity where the segment stands."""
        work = self._prepared(segment, parameters)
        self._kernels.observe(
            work.arrays, 0, work.share, segment.objectives[0], segment.sensitivity
        )

    def pull(
        self, kernel: str, segment: Segment, dual: Array, count: int, parameters: Mapping[str, Any]
    ) -> tuple[Array, dict[str, Array]]:
        """Run a transposed kernel at the segment's x and e, giving `count` columns.

        The results are by the state, and by each parameter. Those for a number are this rank's
        share, and those for a parameter on the grid are at this rank's points.
        """
        grid, fields, work = self.grid, self.fields, self._prepared(segment, parameters)
        padded, width = np.zeros((grid.points, fields, dual.shape[1])), work.arrays[7].width
        grid.interior(padded)[...] = dual.reshape(*grid.own_shape, fields, dual.shape[1])
        e = self._T[: grid.points * fields * width].reshape(grid.points, fields, width)
        on_fields, on_grids = (
            np.zeros((grid.points, n, count)) for n in (fields, len(self._grids))
        )
        on_numbers = np.zeros((len(self._numbers), count))
        getattr(self._kernels, kernel)(work.arrays, padded, e, on_fields, on_grids, on_numbers)
        packed.fold_links(on_fields.reshape(-1, count), self._links)
        packed.fold_links(on_grids.reshape(grid.points, -1), self._mirrored)
        for array in (on_fields, on_grids):
            if grid.split and array.size:
                grid.split.fold(array.reshape(grid.points, -1))
        by_parameter = dict(zip(self._numbers, on_numbers, strict=True))
        by_parameter |= {n: grid.interior(on_grids)[..., i, :] for i, n in enumerate(self._grids)}
        return grid.interior(on_fields).reshape(-1, count), by_parameter

    def _prepared(self, segment: Segment, parameters: Mapping[str, Any]) -> Work:
        work = self._load(segment, parameters, None)
        packed.weigh(work, 0)
        self._fill_ghosts(work, 0)
        return work
