"""Running a rule's programs on a segment, on plain orbits, and backwards on a reversal.

Each task is assembled once into a list of instructions, which then runs without Python. It pauses
only for messages between ranks, and for solves that are not products with small matrices.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.compiled.code import Code
from sparsefr.compiled.lanes import whole_lanes
from sparsefr.equations.host.assembling import Assembler
from sparsefr.equations.host.context import Context
from sparsefr.equations.host.inputs import Inputs, Labels, columns_of
from sparsefr.equations.host.instructions import begin
from sparsefr.equations.host.kernels import Kernels
from sparsefr.equations.host.slots import Pool, Slots
from sparsefr.equations.host.tasks import Backwards, Forwards
from sparsefr.equations.programs.operations import Solve
from sparsefr.equations.programs.schemes import Programs
from sparsefr.equations.solvers.choosing import Limits
from sparsefr.equations.solvers.matrix import Solver
from sparsefr.stepping.reversal import Reversal
from sparsefr.stepping.segment import Segment

# Beyond these, fast transforms and a sparse factorisation repay their calls from Python.
_LIMITS = Limits(points=80, unknowns=320)
_KEPT_TASKS = 16
_NONE = np.empty((0, 0))
_NO_STACK = np.empty((0, 0, 0))


class Workspace:
    """Collective. It takes so many `lanes` of orbits at once, and with more than one no tangents.

    Its methods work at the parameters and the time that were last `set`.
    """

    def __init__(self, programs: Programs, lanes: int = 1) -> None:
        self._programs, self._lanes, self._slots = programs, lanes, Slots(programs)
        self._kernels = Kernels(programs, self._slots.in_place)
        self._inputs = Inputs(programs, self._slots.rows, lanes)
        self._frame: int = self._inputs.frame.ctypes.data
        self._systems = list({solve.system: None for solve in programs.solves()})
        self._pools = self._X, self._T, self._A, self._tape, self._spare = [
            Pool() for _ in range(5)
        ]
        self._tasks: dict[Any, tuple[Code, Context]] = {}

    @property
    def scratch(self) -> float:
        """Its memory, in copies of a segment's blocks. A solver copies a slot or two."""
        slots = self._slots.starts(overlaps=True)[-1] / self._slots.rows + 2 * bool(self._systems)
        return slots / self._slots.fields

    def set(self, parameters: Mapping[str, Any], dt: float | None, step: int) -> "Workspace":
        self._inputs.set(parameters, dt, step)
        return self

    def plain_run(self, steps: int) -> Callable[[Array, Array], None]:
        """A function that any thread may call. It advances x, whose rows have a number for each
        lane, and writes the objectives after each step into a row of its second argument."""
        code, _ = self._task(self._forwards, "advance", self._is_odd(steps), 0, (), 0, 0, False)

        def run(x: Array, objectives: Array) -> None:
            begin(
                self._frame, self._repeats(steps), 0, x, _NONE, _NONE, _NO_STACK, _NONE, objectives
            )
            code.run()

        return run

    def run(self, name: str, segment: Segment) -> None:
        """Either "advance" the segment, "observe" it as it is, or replace its blocks by what one
        of `Programs.of_state` gives, and by the tangents of that."""
        s, (blocks, _, u), is_sensitive = segment, segment.r.shape, segment.sensitivity.size > 0
        columns = s.e.shape[1], s.parameters, blocks, u, is_sensitive
        code, context = self._task(self._forwards, name, self._is_odd(s.steps), *columns)
        begin(self._frame, self._repeats(s.steps), 0, s.x, s.e, s.v, s.r, s.forcing, s.objectives)
        if is_sensitive:
            context.S.fill(0.0)
        code.run()
        if is_sensitive:
            of_v = context.S[:, context.v_start : context.v_start + len(s.parameters)]
            s.sensitivity += context.shares[:, None] * of_v

    def reverse(self, reversal: Reversal) -> None:
        r = reversal
        shape = r.eps.shape[1], r.nu.shape[1], r.e.shape[1]
        code, context = self._task(
            self._backwards, r.steps, shape, r.mu, r.is_forced, bool(r.gradient)
        )
        counts = r.steps - 1, self._repeats(r.steps)
        begin(self._frame, *counts, r.x, r.eps, r.nu, r.e[None], _NONE, _NONE)
        try:
            code.run()
        except BaseException:
            self._A.memory.fill(0.0)  # as the next reversal expects it
            self._tasks.clear()
            raise
        if r.gradient:
            self._inputs.move_sums(context, r.gradient)

    def _is_odd(self, steps: int) -> bool:
        return self._slots.swaps and steps % 2 == 1

    def _repeats(self, steps: int) -> int:
        return steps // 2 if self._slots.swaps else steps

    def _task(self, assemble: Callable[..., Assembler], *arguments: Any) -> tuple[Code, Context]:
        inputs = self._inputs
        matrices = [system.key(inputs.P, inputs.on_grid) for system in self._systems]
        key = (*arguments, *matrices)
        task = self._tasks.pop(key, None)
        if task is None:
            sizes = [len(pool.memory) for pool in self._pools]
            assembler = assemble(*arguments)
            task = assembler.code.finish(), assembler.context
            if sizes != [len(pool.memory) for pool in self._pools]:
                self._tasks.clear()  # which frees the memory that was outgrown
            if len(self._tasks) >= _KEPT_TASKS:
                del self._tasks[next(iter(self._tasks))]
        self._tasks[key] = task
        return task

    def _assembler(self, used: int, pulled: int, **context: Any) -> Assembler:
        kernel, whole = partial(self._kernels.of, lanes=self._lanes), self._inputs.context()
        tools = kernel, self._solver, self._spare.take
        return Assembler(
            Code(), self._programs.grid, whole._replace(**context), *tools, used, pulled
        )

    def _solver(self, solve: Solve) -> Solver:
        inputs = self._inputs
        weight = solve.stencil.multiple(inputs.clock[1])
        return solve.system.solver(inputs.P, inputs.on_grid, weight, _LIMITS)

    def _forwards(
        self,
        name: str,
        is_odd: bool,
        k: int,
        labels: Labels,
        blocks: int,
        u: int,
        is_sensitive: bool,
    ) -> Assembler:
        slots, columns = self._slots, columns_of(k, labels, blocks, u)
        places, W, D = self._inputs.forcing_of(labels, columns)
        S = np.zeros((len(self._inputs.shares), columns.r_start))
        used = columns.width - columns.r_width + u if blocks else k + len(labels)
        assembler = self._assembler(used, 0, W=W, D=D, S=S, **columns._asdict())
        X = self._X.slots(slots.starts(), slots.rows, self._lanes)
        T = self._T.slots(slots.starts(overlaps=True), slots.rows, columns.width)
        shape = k, len(labels), blocks, u
        task = Forwards(assembler, self._programs, slots, X, T, shape, places, is_sensitive)
        if name == "advance":
            task.advance(is_odd)
        elif name == "observe":
            task.observe()
        else:
            task.replace_by(self._programs.of_state[name])
        return assembler

    def _backwards(
        self, steps: int, shape: tuple[int, int, int], mu: int, is_forced: bool, has_gradient: bool
    ) -> Assembler:
        slots, (k, J, u) = self._slots, shape
        columns, wide = columns_of(u, (), 0, 0), whole_lanes(k + J)
        sums = self._inputs.zero_sums(J if has_gradient else 0)
        assembler = self._assembler(u, J, wide=wide, nu=k, mu=mu, **sums, **columns._asdict())
        on_tape = slots.starts(is_taped=True)
        X = self._X.slots(on_tape, slots.rows, 1)
        T = self._T.slots(on_tape, slots.rows, columns.width)
        A = self._A.slots(slots.starts(), slots.rows, wide)
        size = slots.fields * slots.rows * (1 + columns.width)
        starts = self._tape.take(steps * size).reshape(steps, size) if steps > 1 else None
        task = Backwards(assembler, self._programs, slots, X, T, A, shape, starts)
        task.reverse(self._is_odd(steps), is_forced)
        return assembler
