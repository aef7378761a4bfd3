"""A traced system, compiled for one device."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any

import jax
import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.device import compiling, loops
from sparsefr.device.block import DeviceBlock
from sparsefr.device.memory import watching
from sparsefr.device.stencils import GRID
from sparsefr.stepping.reversal import Reversal
from sparsefr.stepping.segment import Segment
from sparsefr.stepping.traced import Point, Traced

_STEPS_AT_ONCE = 256  # in one call. How many of them to take is data, so one compilation serves all
_KEPT_POINTS = 8


def program_of(traced: Traced, device: Any) -> "Program":
    if device not in traced.compiled:
        traced.compiled[device] = Program(traced, device)
    return traced.compiled[device]


class Program:
    def __init__(self, traced: Traced, device: Any) -> None:
        self.traced, self.device, self.is_cpu = traced, device, device.platform == "cpu"
        self._data = self._put(traced.data)
        self._point = lru_cache(_KEPT_POINTS)(self._new_point)
        self.directions = lru_cache(_KEPT_POINTS)(self._new_directions)
        self.function = cache(self._new_function)
        has_grid = self.is_cpu and traced.unknowns >= GRID
        jit = self._jit = compiling.jit_for_stencils if has_grid else compiling.jit
        segment = partial(loops.segment, traced, self.is_cpu)
        self._segment = jit(segment, static_argnums=0, donate_argnums=(2, 3, 4))
        reversal = partial(loops.reversal, traced)
        self._reversal = jit(reversal, static_argnums=(0, 1, 2), donate_argnums=(5, 6))
        # A GPU runs a loop of known length without asking the host at each step whether to go on.
        self.whole_orbits = jit(partial(loops.orbits, traced), static_argnums=(0, 1))
        self.orbits = jit(partial(loops.orbits, traced), static_argnums=0)

    def _put(self, arrays: Any) -> Any:
        with watching(self.device):
            return jax.device_put(arrays, self.device)

    def point(self, parameters: Mapping[str, Any], step: int = 0) -> Point:
        theta = np.asarray(self.traced.theta_at(parameters), dtype=float)
        on_device, factors = self._point(theta.tobytes())
        return Point(on_device, factors, self._data, np.int64(step))

    def _new_point(self, entries: bytes) -> Any:
        theta = np.frombuffer(entries)
        return self._put((theta, self.traced.factors_at(theta)))

    def _new_directions(self, labels: tuple[str | None, ...]) -> Any:
        """For each label, 1 at its entry of theta."""
        shapes = self.traced.shapes
        zeros = {name: np.zeros(shape) for name, shape in shapes.items()}
        units = [components.shifted(zeros, label, 1.0) if label else zeros for label in labels]
        rows = [components.flattened(unit, shapes) for unit in units]
        return self._put(np.reshape(rows, (len(rows), len(components.flattened(zeros, shapes)))))

    def _new_function(self, name: str) -> Callable[..., Any]:
        """One of x, the point, and any transposed block."""
        traced, jit = self.traced, self._jit
        if name == "apply_velocity_jacobian":
            return jit(partial(loops.on_columns, loops.flat(traced, "velocity")))
        if name == "sensitivity":
            return jit(partial(loops.along, loops.flat(traced, "observe")))
        if name.startswith("project_tangents"):  # the engine takes it to be its own transpose
            return jit(lambda x, p, e: traced.project(x, e.T).T)  # type: ignore[misc]
        return jit(loops.flat(traced, name))

    def advance(self, segment: Segment[DeviceBlock], p: Point) -> None:
        s, directions = segment, self.directions(segment.parameters)
        for first in range(0, s.steps, _STEPS_AT_ONCE):
            steps = min(s.steps - first, _STEPS_AT_ONCE)
            forcing = np.zeros((_STEPS_AT_ONCE, len(s.parameters)))
            forcing[:steps] = s.forcing[first : first + steps]
            blocks = s.x.array, s.e.array, s.v.array, s.r.array
            given = loops.later(p, first), directions, forcing, steps
            with watching(self.device):
                *blocks, objectives, sensitivity = self._segment(
                    s.sensitivity.size > 0, *blocks, *given
                )
                s.x.array, s.e.array, s.v.array, s.r.array = blocks
                s.objectives[first : first + steps] = np.asarray(objectives)[:steps]
                if s.sensitivity.size:
                    s.sensitivity += np.asarray(sensitivity)

    def reverse(self, reversal: Reversal[DeviceBlock], p: Point) -> None:
        r = reversal
        blocks = r.x.array, r.e.array, r.eps.array, r.nu.array
        with watching(self.device):
            r.eps.array, r.nu.array, found = self._reversal(r.steps, r.is_forced, r.mu, *blocks, p)
            by_name = (
                components.split(np.asarray(found).T, self.traced.shapes) if r.gradient else {}
            )
        for name, rows in r.gradient.items():
            rows += by_name[name]

    def advance_arrays(self, segment: Segment, p: Point) -> None:
        """Take a segment's NumPy arrays to the device and back."""
        blocks = self._uploaded(segment, "x", "e", "v", "r")
        self.advance(replace(segment, **blocks), p)  # type: ignore[arg-type]
        for name, block in blocks.items():
            block.copy_to(getattr(segment, name))

    def reverse_arrays(self, reversal: Reversal, p: Point) -> None:
        blocks = self._uploaded(reversal, "x", "e", "eps", "nu")
        self.reverse(replace(reversal, **blocks), p)  # type: ignore[arg-type]
        blocks["eps"].copy_to(reversal.eps)
        blocks["nu"].copy_to(reversal.nu)

    def _uploaded(self, holder: object, *names: str) -> dict[str, Any]:
        arrays: dict[str, Array] = {name: getattr(holder, name) for name in names}
        return {name: DeviceBlock.of(self.device, array) for name, array in arrays.items()}
