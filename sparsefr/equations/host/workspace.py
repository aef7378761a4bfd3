"""Running the programs on a segment, and backwards on a reversal."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.compiled.lanes import Pool
from sparsefr.equations.inputs import Inputs, whole_lanes
from sparsefr.equations.model import Model
from sparsefr.equations.staged.passes import Backwards, Forwards, copy_block
from sparsefr.equations.staged.program import Program
from sparsefr.equations.staged.schemes import Programs
from sparsefr.stepping.reversal import Reversal
from sparsefr.stepping.segment import Segment

Parameters = Mapping[str, Any]


class StagedWorkspace:
    """It has the methods of a `ReversibleWorkspace`. Collective."""

    is_compiled = False

    def __init__(self, model: Model, inputs: Inputs, programs: Programs, is_flow: bool) -> None:
        self.inputs, self.grid, self.fields = inputs, inputs.grid, len(model.fields)
        self._programs, self._is_flow, self._profiles = programs, is_flow, model.profiles
        every = (programs.step, programs.objectives, programs.rate, programs.explicit_rate)
        self._slots = 1 + max(int(program.slot_of.max()) for program in every)
        self._slots_on_tape = 1 + max(int(program.on_tape.max()) for program in every)
        self.scratch = (self._slots + 2) / self.fields  # a solver copies a slot or two
        self._rows = whole_lanes(self.grid.points)
        self._X, self._T, self._A, self._spare = (Pool() for _ in range(4))

    def _begin(
        self, segment: Segment, parameters: Parameters, dt: float | None, is_taped: bool = False
    ) -> Forwards:
        inputs, slots = self.inputs, self._slots_on_tape if is_taped else self._slots
        inputs.set_numbers(parameters, dt)
        plan, u = inputs.plan(segment, parameters), segment.r.shape[2]
        c = plan.columns
        used = slice(0, c.width - c.r_width + u if c.r_blocks else c.v_start + len(plan.codes))
        X, T = self._X.take(slots, self._rows, 1), self._T.take(slots, self._rows, c.width)
        run = Forwards(inputs, X, T, inputs.on_grid(parameters), self._spare, plan, c, used)
        self._copy(run, segment, range(self.fields), out=False)
        self._programs.enter.run(run)
        return run

    def _copy(self, run: Forwards, segment: Segment, slots: Any, out: bool) -> None:
        copy_block(self.grid, segment.x, [run.X[slot] for slot in slots], 0, out)
        c = run.columns
        firsts = (0, c.v_start, *(c.r_start + b * c.r_width for b in range(c.r_blocks)))
        for block, first in zip((segment.e, segment.v, *segment.r), firsts, strict=True):
            copy_block(self.grid, block, [run.T[slot] for slot in slots], first, out)

    def orbit_task(self, parameters: Mapping[str, Any], dt: float | None) -> None:
        """There is none, since these steps are driven from Python, and share their slots."""

    def advance(self, segment: Segment, parameters: Parameters, dt: float | None) -> None:
        run = self._begin(segment, parameters, dt)
        watch = _for_objectives(run, segment)
        for n in range(segment.steps):
            run.step, watch.step = n, n + 1
            _weigh(run, segment.forcing[n])
            self._programs.step.run(run)
            self._observe(watch, segment.objectives[n], segment.sensitivity)
        self._copy(run, segment, range(self.fields), out=True)

    def evaluate(self, segment: Segment, parameters: Parameters, observes: bool) -> None:
        """Replace the blocks by the rule's value and its tangents, or else observe them."""
        if observes:
            _weigh(run := self._begin(segment, parameters, None), segment.forcing[0])
            self._observe(_for_objectives(run, segment), segment.objectives[0], segment.sensitivity)
        else:
            rule = self._programs.explicit_rate if self._is_flow else self._programs.step
            self._replace(rule, segment, parameters)

    def velocity(self, segment: Segment, parameters: Parameters) -> None:
        """As `evaluate`, with the stiff terms."""
        self._replace(self._programs.rate, segment, parameters)

    def _replace(self, program: Program, segment: Segment, parameters: Parameters) -> None:
        _weigh(run := self._begin(segment, parameters, None), segment.forcing[0])
        program.run(run)
        self._copy(run, segment, program.results, out=True)

    def _objectives_in(self, pool: Array) -> Iterator[tuple[Array, tuple[int, ...], slice]]:
        """Each one's own points, the axes that it is averaged along, and its entries' place."""
        shape, start = self.grid.shape, 0
        for slot, kept in zip(self._programs.objectives.results, self._profiles, strict=True):
            entries = slice(start, start := start + prod(shape[axis] for axis in kept))
            others = tuple(axis for axis in range(len(shape)) if axis not in kept)
            yield self.grid.interior(pool[slot]), others, entries

    def _observe(self, run: Forwards, objectives: Array, sensitivity: Array) -> None:
        self._programs.objectives.run(run)
        for own, axes, entries in self._objectives_in(run.X):
            objectives[entries] = self._share_of_mean(own, axes)[:, 0]
        for own, axes, entries in self._objectives_in(run.T) if sensitivity.size else ():
            columns = slice(run.columns.v_start, run.used.stop)
            sensitivity[entries] += self._share_of_mean(own[..., columns], axes)

    def _share_of_mean(self, own: Array, axes: tuple[int, ...]) -> Array:
        sums = self.grid.share_of_sum(own, axes)[0].reshape(-1, own.shape[-1])
        return sums * (len(sums) / prod(self.grid.shape))

    def reverse(self, reversal: Reversal, parameters: Parameters, dt: float | None) -> None:
        """Each step is taken once more, on a tape, just before it is reversed."""
        r, programs, k = reversal, self._programs, reversal.eps.shape[1]
        used, columns = slice(0, k + r.nu.shape[1]), r.nu.shape[1] * bool(r.gradient)
        A = self._A.take(self._slots, self._rows, whole_lanes(used.stop))
        A[...], sums = 0.0, self.inputs.zero_sums(columns)
        for block, first in ((r.eps, 0), (r.nu, k)):
            copy_block(self.grid, block, A[: self.fields], first)
        for n, start in reversed([*enumerate(self._starts_of(r, parameters, dt))]):
            run = self._begin(start, parameters, dt, is_taped=True)
            run.step, given = n, (A, *sums, A.shape[2], k, r.mu, columns)
            programs.step.run(run, is_taped=True)
            programs.step.reverse(Backwards(run, A, given, used))
            if r.is_forced:
                programs.objectives.run(run := _for_objectives(run, start), is_taped=True)
                self._force(A, k)
                programs.objectives.reverse(Backwards(run, A, given, used))
        programs.enter.reverse(Backwards(run, A, given, used))
        for block, first in ((r.eps, 0), (r.nu, k)):
            copy_block(self.grid, block, A[: self.fields], first, out=True)
        self.inputs.add_sums(r.gradient, *sums)

    def _starts_of(self, r: Reversal, parameters: Parameters, dt: float | None) -> list[Segment]:
        """x and e before each step."""
        none = np.empty((0, 0))
        starts = [Segment(r.x, r.e, none, np.empty((0, 0, 0)), (), none, none, none)]
        for n in range(r.steps - 1):
            (run := self._begin(starts[n], parameters, dt)).step = n
            self._programs.step.run(run)
            starts.append(replace(starts[n], x=np.empty_like(r.x), e=np.empty_like(r.e)))
            self._copy(run, starts[-1], range(self.fields), out=True)
        return starts

    def _force(self, A: Array, first: int) -> None:
        """The transpose of the objectives' means, with a column of nu for each entry."""
        shape = self.grid.shape
        for own, axes, entries in self._objectives_in(A):
            entry = np.zeros(own.shape[:-1], dtype=int)
            for axis, index in enumerate(self.grid.coordinates()):
                entry = entry if axis in axes else entry * shape[axis] + index
            share = 1 / prod(shape[axis] for axis in axes)
            np.put_along_axis(own, first + entries.start + entry[..., None], share, axis=-1)


def _weigh(run: Forwards, forcing: Array) -> None:
    for column, (code, weight) in enumerate(zip(run.plan.codes, forcing, strict=True)):
        if code >= 0:
            run.plan.W[code, run.columns.v_start + column] = weight


def _for_objectives(run: Forwards, segment: Segment) -> Forwards:
    """They need the columns of v alone, and those only if a sensitivity is wanted."""
    c = run.columns._replace(r_blocks=0)
    if not segment.sensitivity.size:
        return replace(run, T=run.T[:, :, :0].copy(), columns=c._replace(width=0))
    return replace(run, columns=c, used=slice(c.forced, c.v_start + len(run.plan.codes)))
