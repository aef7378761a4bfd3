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
from sparsefr.stepping.clock import Clock
from sparsefr.stepping.segment import Segment

Blocks = tuple[Array, Array, Array, Array]
Labels = tuple[str | None, ...]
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
        constants: Sequence[float | None],
        data: Sequence[Any],
        clock: Clock,
    ) -> None:
        self.kernels, self.grid, self.fields, self.is_flow = kernels, grid, fields, is_flow
        self.numbers, self.grids, self._data = list(numbers), list(grids), data
        self._P = np.array([*np.zeros(len(numbers)), *constants, None], float)
        # A rule that does not read the time gets it in a spare last place.
        self._clock, self._time_place = clock, int(np.isnan(self._P).argmax())
        spare = packed.SLACK * (len(grid.shape) == 1)
        self.whole_slot = spare + grid.points
        self._slot = self.whole_slot if is_flow else spare + grid.shift
        self._points = 4 * self._slot if is_flow else self._slot + grid.points + spare
        self._links, self._share = grid.links(fields), 1 / prod(grid.shape)
        # Beyond a wall, what is given on the grid is mirrored.
        mirror = [walls and ([Wall(slope=0.0)], [Wall(slope=0.0)]) for walls in ends]
        self.mirrored = grid.links(1, mirror)
        # These are made on first use, and kept, since fresh pages are slow to touch.
        self._X = self._T = np.empty(0)
        self._G: Array | None = None
        self._plans: dict[tuple[Any, ...], tuple[Any, ...]] = {}

    def _with_ghosts(self, array: Array) -> Array:
        if self.grid.split:
            self.grid.split.exchange(array)
        packed.copy_rows(array, self.mirrored.target, self.mirrored.source)
        return array

    def _on_grid(self, parameters: Mapping[str, Any]) -> Array:
        grid, count = self.grid, len(self.grids)
        if is_new := self._G is None:
            self._G = np.zeros((grid.points + packed.SLACK, count + len(self._data)))[: grid.points]
            for i, part in enumerate(self._data):
                grid.interior(self._G)[..., count + i] = part()
        assert self._G is not None
        for i, name in enumerate(self.grids):
            value = parameters[name]
            grid.interior(self._G)[..., i] = (
                value[grid.part] if value.shape == grid.shape else value
            )
        return self._with_ghosts(self._G) if is_new or count else self._G

    def _forcing_of(
        self, labels: Labels, columns: Columns, parameters: Mapping[str, Any]
    ) -> tuple[Any, Array]:
        """Each column's row of W, and D."""
        grid, names, codes = self.grid, self.numbers + self.grids, []
        D = np.zeros((grid.points, len(self.grids), columns.r_start - columns.forced))
        for column, label in enumerate(labels, columns.v_start - columns.forced):
            name, index = components.locate(parameters, label) if label else (None, ())
            if name is not None and name not in names:
                raise unknown("parameter for this system's rule,", name, names)
            codes.append(-1 if name is None else names.index(name))
            if name in self.grids and all(
                p.start <= i < p.stop for i, p in zip(index, grid.part, strict=True)
            ):
                here = (i - p.start for i, p in zip(index, grid.part, strict=True))
                grid.interior(D)[(*here, self.grids.index(name), column)] = 1.0
        self._with_ghosts(D.reshape(grid.points, -1))
        return np.array(codes, dtype=np.int64), D

    def _plan(self, blocks: Blocks, labels: Labels, parameters: Mapping[str, Any]) -> Any:
        """What depends only on the columns: their places, the codes, D and W."""
        k, (count, _, u) = blocks[1].shape[1], blocks[3].shape
        if (key := (k, count, u, labels)) not in self._plans:
            r_start, r_width = whole_lanes(k + len(labels)), whole_lanes(u)
            forced = k // WIDTH * WIDTH if labels else r_start
            columns = Columns(r_start + count * r_width, forced, k, r_start, r_width, count)
            if len(self._plans) > (_KEPT_PLANS if self.grids else 8 * _KEPT_PLANS):
                self._plans.clear()
            W = np.zeros((len(self.numbers) + len(self.grids) + 1, r_start))
            self._plans[key] = columns, *self._forcing_of(labels, columns, parameters), W
        return self._plans[key]

    def work(
        self, segment: Segment, parameters: Mapping[str, Any], dt: float | None, tape: int = 0
    ) -> Work:
        """The kernels' argument. With a `tape`, that is the number of slots, and none overlap."""
        blocks = (segment.x, segment.e, segment.v, segment.r)
        columns, codes, D, W = self._plan(blocks, segment.parameters, parameters)
        rows = self.fields * (tape * self.whole_slot or self._points)
        if len(self._X) < rows:
            self._X = aligned(rows)
        if len(self._T) < rows * columns.width:
            self._T = np.empty(0)
            self._T = aligned(rows * columns.width)
        for i, name in enumerate(self.numbers):
            self._P[i] = parameters[name]
        self._P[self._time_place] = self._clock.time
        clock = (self._time_place, float(self._clock.step), float(self._clock.dt or 1.0))
        G, slot = self._on_grid(parameters), self.whole_slot if tape else self._slot
        arrays = (self._X, self._T, G, D, self._P, W, self.grid.geometry, columns)
        of_segment = (codes, segment.forcing, segment.objectives, segment.sensitivity, blocks)
        return Work(
            arrays,
            self._links,
            self.fields,
            slot,
            float(dt or 1.0),
            clock,
            self._share,
            *of_segment,
        )

    def exchange(self, work: Work, slot: int) -> None:
        points, arrays = self.grid.points, []
        for array, size in ((self._X, self.fields), (self._T, self.fields * work.arrays[7].width)):
            arrays.append(array[slot * size : (slot + points) * size].reshape(points, size))
        self.grid.split.exchange(*arrays)

    def advance(self, segment: Segment, parameters: Mapping[str, Any], dt: float | None) -> None:
        work, kernels = self.work(segment, parameters, dt), self.kernels
        if self.grid.split is None:
            kernels.advance(work)
        else:
            scheme = packed.runge_kutta if self.is_flow else packed.iterate
            scheme.py_func(kernels.stage, kernels.observe, self.exchange, work)

    def evaluate(self, segment: Segment, parameters: Mapping[str, Any], observes: bool) -> None:
        """As `packed.evaluate`."""
        work, kernels = self.work(segment, parameters, None), self.kernels
        if self.grid.split is None:
            kernels.evaluate(work, observes)
        else:
            given = (kernels.stage, kernels.observe, self.exchange, work, observes, self.is_flow)
            packed.evaluate.py_func(*given)
