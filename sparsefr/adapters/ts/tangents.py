"""A TS whose scheme is known, with the forward operators. `stages.py` has their formulas."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.adapters.base import SNAPSHOT_WEIGHTS, Parameters
from sparsefr.adapters.calibration import Calibration, scales_at
from sparsefr.adapters.callback_solver import STEP
from sparsefr.adapters.ts.equation import Point, Scheme
from sparsefr.adapters.ts.solver import TS
from sparsefr.adapters.ts.stages import Change, Stages, stages_of
from sparsefr.arrays import Array
from sparsefr.errors import RunError
from sparsefr.stepping.guard import Guard
from sparsefr.stepping.operator_loop import add_sensitivity
from sparsefr.stepping.segment import Segment


class TangentTS(TS):
    scheme: Scheme
    sample: Array  # a state near the start, at which the parameters' scales are found
    noise = 0.0  # relative, of a step
    _stages: Stages | None = None

    def prepare_tangents(self) -> None:
        def step(x: Array, p: Parameters) -> Array:
            try:
                return self.step_at(x, p)
            except RunError:
                return np.nan * x

        self._calibration = Calibration(scales=scales_at(self, step, self.sample, self.noise))

    def stages_at(self, x: Array, end: Array | None = None) -> Stages:
        start = Point(self.clock.time, x.copy(), np.zeros_like(x), dict(self.parameters))
        scheme = (self.equation, self.scheme, self.stepping.dt)
        return stages_of(*scheme, start, lambda: self.step(x) if end is None else end)

    def linearize(self, x: Array) -> None:
        self.x, self._stages = x.copy(), None

    @property
    def stages(self) -> Stages:
        self._stages = self._stages or self.stages_at(self.x)
        return self._stages

    def apply_jacobian(self, e: Array) -> Array:
        return self.stages.end_of(self.stages.push(e))

    def perturbation(self) -> Array:
        return self.stages.end_of(self._forced())[:, 0]

    def apply_hessian(self, v: Array, e: Array) -> Array:
        stages = self.stages
        return self._turned(stages, 0.0 * e, stages.push(e), stages.push(v[:, None]))

    def apply_dX(self, e: Array) -> Array:
        stages = self.stages
        return self._turned(stages, 0.0 * e, stages.push(e), self._forced(), self._label, 1.0)

    def advance_segment(self, segment: Segment) -> None:
        """Each column is solved for once a step, where the operators would repeat those of e."""
        x, e, v, r = segment.x, segment.e, segment.v, segment.r
        k, guard = e.shape[1], Guard.inside(self)
        with self.clock.ahead():
            for n, weights in enumerate(segment.forcing):
                end = self.step(x)
                if k + v.shape[1]:
                    stages = self.stages_at(x, end)
                    forcing = [*zip(segment.parameters, weights, strict=True)]
                    sources = np.zeros((len(stages.points), len(x), k + len(forcing)))
                    for j, (label, weight) in enumerate(forcing):
                        if label is not None:
                            sources[..., k + j] = weight * self._source(stages, label)
                    change = stages.push(np.hstack([e, v]), sources)
                    leading = change.columns(slice(r.shape[2]))
                    for j in range(len(r)):
                        along = change.columns([k + j])
                        r[j] = self._turned(stages, r[j], leading, along, *forcing[j])
                    e[:], v[:] = np.hsplit(stages.end_of(change), [k])
                x[:], self.clock.step = end, self.clock.step + 1
                segment.objectives[n] = self.observe(x)
                if segment.sensitivity.size:
                    self.linearize(x)
                    add_sensitivity(guard, segment, v, weights)

    def velocity(self, x: Array) -> Array:
        if self._follows_its_equation:
            return self.stages_at(x).points[0].rate
        return super().velocity(x)

    def apply_velocity_jacobian(self, e: Array) -> Array:
        if self._follows_its_equation:
            return self.stages.push(e).k[0]
        x, blocks = self.x, [e]
        for _ in SNAPSHOT_WEIGHTS:
            stages = self.stages_at(x, x := self.step(x))
            blocks.append(stages.end_of(stages.push(blocks[-1])))
        changes = [after - before for before, after in pairwise(blocks)]
        return np.tensordot(SNAPSHOT_WEIGHTS, changes, 1) / self.stepping.dt

    @property
    def _follows_its_equation(self) -> bool:
        """The steps of a scheme of low order go along the solutions of a modified equation."""
        a, b, c, _ = self.scheme
        return self.scheme.is_explicit and np.allclose([b @ c**2, b @ a @ c], [1 / 3, 1 / 6])

    def _forced(self) -> Change:
        source = self._source(self.stages, self._label)
        return self.stages.push(np.zeros((len(self.x), 1)), source[..., None])

    def _source(self, stages: Stages, label: str) -> Array:
        return self.derivative(Stages.residuals, stages, None, label, 1.0)

    def _turned(self, stages: Stages, r: Array, e: Change, *direction: Any) -> Array:
        """Df r, plus the derivative of Df e in a direction."""
        sources = self.derivative(lambda moved: moved.terms(e), stages, *direction)
        return stages.end_of(stages.push(r, sources))

    def derivative(
        self,
        function: Callable[[Stages], Array],
        stages: Stages,
        along: Change | None,
        label: str | None = None,
        weight: float = 0.0,
    ) -> Array:
        """By central differences, along a change of one column and `weight` of a parameter."""
        p = stages.start.p
        size = 0.0 if label is None else abs(weight) / self._calibration.scale_of(p, label)
        if along is not None:
            moves = np.abs([along.x, stages.end_of(along)])[..., 0] / self.scale_at(stages.start.u)
            size = max(size, self.largest(moves))
        h = STEP / max(size, 1e-290)
        above, below = (
            stages.moved(p if label is None else components.shifted(p, label, s * weight), along, s)
            for s in (h, -h)
        )
        return (function(above) - function(below)) / (2 * h)
