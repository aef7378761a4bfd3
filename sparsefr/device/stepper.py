"""A system on one JAX device, where its blocks stay. Only small matrices and objectives return."""

from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.blocks.block import Block
from sparsefr.device import loops, memory
from sparsefr.device.block import DeviceBlock
from sparsefr.device.compiling import jit
from sparsefr.device.program import program_of
from sparsefr.device.runner import DeviceRunner
from sparsefr.errors import RunError
from sparsefr.parallel.group import Group
from sparsefr.parallel.timing import OPERATORS, STEPS
from sparsefr.runners.base import Runner
from sparsefr.runners.systems import runner_for
from sparsefr.stepping.extended import extended
from sparsefr.stepping.reversal import Reversal
from sparsefr.stepping.segment import Segment
from sparsefr.stepping.stepper import Pace, Stepper
from sparsefr.stepping.system import System
from sparsefr.stepping.traced import Point

_GPU_PACE = Pace(step=1e4, unknown=0.2, interface=5e5)
_SCRATCH = 2.0  # copies of the blocks that XLA holds beside them, at the least
_fingerprint = jit(loops.fingerprint)


class DeviceStepper(Stepper):
    """Single operators outside a sweep, as in the checks, are still the system's own."""

    def __init__(self, system: System, group: Group, seed: int, member: int, device: Any) -> None:
        self.program = program_of(extended(system).traced(), device)
        self._device = device
        super().__init__(system, group, seed, member)
        self.device = "jax" if self.program.is_cpu else device.platform
        if not self.program.is_cpu:
            self.pace = _GPU_PACE

    def _point(self) -> Point:
        return self.program.point(self.system.parameters)

    def block(self, *shape: int) -> Block:
        return DeviceBlock.zeros(self._device, shape)

    def holding(self, array: Array) -> Block:
        return DeviceBlock.of(self._device, array)

    def require_room_for_blocks(
        self, columns: float, scratch: float, more: float, what: str, cure: str
    ) -> None:
        if self.program.is_cpu:
            return super().require_room_for_blocks(columns, _SCRATCH * columns, more, what, cure)
        self.group.require_room(self.rows * columns + more, what, cure)  # a checkpoint needs them
        needed, usable = self.rows * columns * (1 + _SCRATCH), memory.usable_numbers(self._device)
        if needed > usable:
            raise RunError(
                f"{what} need {8 * needed / 1e9:,.1f} GB of memory on {self._device}, which has "
                f"{8 * usable / 1e9:,.1f} GB. {memory.CURE}"
            )
        return None

    def _run(self, segment: Segment, first_step: int) -> None:
        self.program.advance_arrays(segment, self._point())

    def _run_back(self, reversal: Reversal) -> None:
        self.program.reverse_arrays(reversal, self._point())

    def carry(self, segment: Segment[Any], first_step: int) -> int:
        self._begin(segment, first_step, DeviceBlock(self._device, segment.x.array).host)
        STEPS.note(segment.steps)
        with OPERATORS, memory.watching(self._device):
            self.program.advance(segment, self._point())
            mark, is_finite = map(np.asarray, _fingerprint(segment.x.array))
        if not (
            is_finite
            and np.isfinite(segment.objectives).all()
            and np.isfinite(segment.sensitivity).all()
        ):
            self.explain_overflow(segment.on_host())
        self.latest = self._started_from, segment.objectives
        return int(mark)

    def carry_back(self, reversal: Reversal[Any]) -> None:
        STEPS.note(reversal.steps)
        with OPERATORS:
            self.program.reverse(reversal, self._point())

    def apply(self, name: str, x: Any, block: Any = None) -> Block:
        if name.startswith("project_tangents") and not self._projects_on_device(name):
            return super().apply(name, x, block)
        given = () if block is None else (block.array,)
        with OPERATORS, memory.watching(self._device):
            found = self.program.function(name)(x.array, self._point(), *given)
        return DeviceBlock(self._device, found)

    def _projects_on_device(self, name: str) -> bool:
        has_own_transpose = name != "project_tangents" and self.abilities.has(name)
        return self.program.traced.project is not None and not has_own_transpose


@runner_for.register(DeviceStepper)
def _runner(stepper: DeviceStepper) -> Runner:
    return DeviceRunner(stepper.system, stepper, stepper.program)
