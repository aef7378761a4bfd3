"""Moving a segment into the packed arrays, running a rule's kernels on it, and moving it back."""

import warnings
from collections.abc import Mapping
from functools import cached_property
from math import prod
from types import ModuleType
from typing import Any

from sparsefr.compiled.lanes import Pool
from sparsefr.equations import packed
from sparsefr.equations.generating_transposes import SourceWithTransposes
from sparsefr.equations.inputs import Inputs
from sparsefr.equations.model import Model
from sparsefr.equations.modules import module_of
from sparsefr.equations.orbits import Orbits
from sparsefr.equations.packed import Work
from sparsefr.equations.values import FIELD
from sparsefr.stepping.segment import Segment
from sparsefr.stepping.system import OrbitTask

_MOST_COUPLINGS = 300  # entries of the Jacobian at a point, beyond which it is slow to compile


class Workspace:
    """Collective."""

    is_compiled = True

    def __init__(self, model: Model, inputs: Inputs, is_flow: bool) -> None:
        self.inputs, self.grid, self.is_flow = inputs, (grid := inputs.grid), is_flow
        self.fields, formulas = len(model.fields), model.for_kernels(model.rule, model.objectives)
        self._source = (formulas, len(grid.shape), is_flow)
        self._couplings = sum(len(model.tracer.read_by(f, FIELD)) for f in model.rule)
        self.scratch = 5.0 if is_flow else 1.0 + (len(grid.shape) < 2)
        spare = packed.SLACK * (len(grid.shape) == 1)
        self.whole_slot = spare + grid.points
        self._slot = self.whole_slot if is_flow else spare + grid.shift
        self._points = 4 * self._slot if is_flow else self._slot + grid.points + spare
        self._links = grid.links([model.walls[field] for field in range(self.fields)])
        self._share = 1 / prod(grid.shape)
        self._X, self._T = Pool(), Pool()

    @cached_property
    def kernels(self) -> ModuleType:
        if self._couplings > _MOST_COUPLINGS:
            warnings.warn(
                f"The rule's Jacobian has {self._couplings} entries at each point, as a dense "
                "matrix would, so its tangents may take many minutes to compile the first time. "
                'method="differences" needs none, and from_jax handles a dense matrix well.',
                RuntimeWarning,
                stacklevel=1,
            )
        return module_of(SourceWithTransposes(*self._source))

    @cached_property
    def orbits(self) -> Orbits:
        return Orbits(self._source[0], self.inputs, self._links, self.is_flow)

    @cached_property
    def _as_a_map(self) -> Orbits:
        if not self.is_flow:
            return self.orbits
        return Orbits(self._source[0], self.inputs, self._links, is_flow=False)

    def orbit_task(self, parameters: Mapping[str, Any], dt: float | None) -> OrbitTask | None:
        return None if self.grid.split else self.orbits.task(parameters, dt)

    def _is_plain(self, segment: Segment) -> bool:
        return self.grid.split is None and not (segment.e.shape[1] or segment.v.shape[1])

    def work(
        self, segment: Segment, parameters: Mapping[str, Any], dt: float | None, tape: int = 0
    ) -> Work:
        """The kernels' argument. With a `tape`, that is the number of slots, and none overlap."""
        blocks = (segment.x, segment.e, segment.v, segment.r)
        inputs = self.inputs
        columns, codes, D, W = inputs.plan(segment, parameters)
        rows = self.fields * (tape * self.whole_slot or self._points)
        X, T = self._X.take(rows), self._T.take(rows * columns.width)
        inputs.set_numbers(parameters, dt)
        clock = (inputs.time_place, float(inputs.clock.step), float(inputs.clock.dt or 1.0))
        G, slot = inputs.on_grid(parameters), self.whole_slot if tape else self._slot
        arrays = (X, T, G, D, inputs.P, W, self.grid.geometry, columns)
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
        for array, width in zip(work.arrays[:2], (1, work.arrays[7].width), strict=True):
            size = self.fields * width
            arrays.append(array[slot * size : (slot + points) * size].reshape(points, size))
        self.grid.split.exchange(*arrays)

    def advance(self, segment: Segment, parameters: Mapping[str, Any], dt: float | None) -> None:
        if self._is_plain(segment):
            return self.orbits.task(parameters, dt)(segment.x, segment.objectives)
        return self._run(self.work(segment, parameters, dt), packed.ADVANCE)

    def evaluate(self, segment: Segment, parameters: Mapping[str, Any], observes: bool) -> None:
        """Replace the blocks by the rule's value and tangents, or else observe them as they are."""
        if observes and self._is_plain(segment):
            return self.orbits.task(parameters, None, moves=False)(segment.x, segment.objectives)
        # A rule's value is a step of it as a map. For a flow that is one more kernel to compile.
        if self._is_plain(segment) and (not self.is_flow or self._couplings > _MOST_COUPLINGS):
            return self._as_a_map.task(parameters, None)(segment.x, segment.objectives)
        task = packed.OBSERVE if observes else packed.EVALUATE
        return self._run(self.work(segment, parameters, None), task)

    def _run(self, work: Work, task: int) -> None:
        stage, observe = self.kernels.stage, self.kernels.observe
        if self.grid.split is None:
            addresses = packed.stage_address(stage), packed.observe_address(observe)
            packed.run(*addresses, None, work, task, self.is_flow)
        else:
            packed.run.py_func(stage, observe, self.exchange, work, task, self.is_flow)
