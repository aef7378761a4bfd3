"""The runner of a traced system. A GPU takes thousands of its orbits at once."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from sparsefr.arrays import Array
from sparsefr.device import loops
from sparsefr.device.memory import usable_numbers, watching
from sparsefr.device.program import Program
from sparsefr.runners.base import Pooled, Values
from sparsefr.runners.batches import BatchRunner
from sparsefr.runners.threads import side_by_side
from sparsefr.stepping.stepper import Stepper
from sparsefr.stepping.system import System
from sparsefr.stepping.traced import Point

# The unknowns, in all the orbits of a batch, that keep each kind of device busy.
_FILLS_A_CPU, _FILLS_A_GPU = 1 << 13, 1 << 22
_COPIES = 64  # of a state that a step may need
_STEPS_AT_ONCE, _OBJECTIVES_AT_ONCE = 256, 1 << 22


class DeviceRunner(BatchRunner):
    """`step_number` gives the time at which a batch starts, unless x holds that."""

    def __init__(
        self,
        system: System,
        stepper: Stepper,
        program: Program,
        step_number: Callable[[], int] = lambda: 0,
    ) -> None:
        filling = _FILLS_A_CPU if program.is_cpu else _FILLS_A_GPU
        room = usable_numbers(program.device) // (_COPIES * stepper.rows)
        super().__init__(system, stepper, max(filling // stepper.rows, min(room, 2), 1))
        self._program, self._step_number = program, step_number
        self._traced: set[Any] = set()  # the shapes of batch that have been compiled

    def run_batch(
        self, x: Array, values: Sequence[Values], steps: int
    ) -> tuple[Array, list[Pooled]]:
        """A CPU takes two halves in threads. It does on any number of cores, since a batch's size
        may change the last bits."""
        size = -(-len(x) // 2) if self._program.is_cpu else len(x)
        with watching(self._program.device):
            parts = [slice(first, first + size) for first in range(0, len(x), size)]
            found = side_by_side([self._task(x[part], values[part], steps) for part in parts])
        ends, history, sums = (np.concatenate(each) for each in zip(*found, strict=True))
        return ends, [Pooled(own, total / steps) for own, total in zip(history, sums, strict=True)]

    def _task(self, x: Array, values: Sequence[Values], steps: int) -> Callable[[], Any]:
        program, first = self._program, self._step_number()
        points = [program.point({**self.system.parameters, **own}, first) for own in values]
        by_pool = jax.tree.map(lambda *each: jax.numpy.stack(each), *(p[:2] for p in points))
        p = points[0]._replace(theta=by_pool[0], factors=by_pool[1])
        states = jax.device_put(np.ascontiguousarray(x.swapaxes(1, 2)), program.device)
        objectives = len(x) * x.shape[2] * len(self.system.objectives)
        room = max(min(_STEPS_AT_ONCE, _OBJECTIVES_AT_ONCE // objectives), 1)
        if (shape := (x.shape, jax.tree.structure(p))) not in self._traced:
            program.orbits(room, 0, states, p)  # this thread traces, which calls the user's code
            self._traced.add(shape)
        return partial(self._run, states, p, steps, room)

    def _run(self, states: Any, p: Point, steps: int, room: int) -> tuple[Array, Array, Array]:
        """Returns the ends, the pooled objectives and each orbit's sums, pool by pool."""
        program, parts, total = self._program, [], 0.0
        for first in range(0, steps, room):
            count = min(steps - first, room)
            run = program.whole_orbits if count == room and not program.is_cpu else program.orbits
            states, history, sums = run(room, count, states, loops.later(p, first))
            parts.append(history)
            total = total + sums
        history = np.concatenate(jax.device_get(parts))[:steps]
        return np.asarray(states).mT, history.swapaxes(0, 1), np.asarray(total).mT
