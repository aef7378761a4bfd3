"""Covariant Lyapunov vectors, and the angle between the growing and the shrinking directions.

The forward block spans the directions that grow fastest. The adjoint's block, swept backwards, is
orthogonal to all those that grow more slowly. So their product gives both results (Kuptsov and
Parlitz, J. Nonlinear Sci. 22, 2012).
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from sparsefr.arrays import Array
from sparsefr.blocks.block import Block
from sparsefr.estimators.base import Estimator
from sparsefr.estimators.lyapunov.spectrum import VectorsSettings
from sparsefr.estimators.request import Request
from sparsefr.orbit.back_sweep import BackInterface, Columns, Track, most_segments, reverse_segment
from sparsefr.orbit.rewind import Rewind, Snapshots
from sparsefr.orbit.spinup import Start
from sparsefr.records import Progress, Record, Rows, Table
from sparsefr.stepping.stepper import Stepper
from sparsefr.stepping.system import System

_E_FOLDS = 14.0  # of the narrowest gap between two exponents, over a margin


@dataclass
class VectorsState:
    start: Start
    track: Track
    columns: Columns | None = None
    snapshots: Snapshots = field(default_factory=Snapshots)
    angles: Table = field(default_factory=Table)  # of the legs that are done, in the order of time
    in_leg: Table = field(default_factory=Table)
    vectors: Rows | None = None  # the state where the orbit begins, and then the vectors there


class Vectors(Estimator):
    """`rates` are the exponents for a segment, from the largest, with a flow's zero among them."""

    state: VectorsState

    def __init__(
        self,
        stepper: Stepper,
        request: Request,
        start: Start,
        rates: Array,
        steps: int,
        segments: int,
    ) -> None:
        super().__init__(stepper, request)
        self.state = VectorsState(start, Track.at(start))
        self._steps = steps
        self._width = len(rates)
        self._segments, self._leg = segments, most_segments(stepper)
        gap = -np.diff(rates).max(initial=-np.abs(rates).max())
        wanted = np.ceil((_E_FOLDS + np.log(stepper.total_rows) / 2) / max(gap, 1e-9))
        self._margin = int(min(max(wanted, 2), self._leg, max(segments // 2, 2)))
        self._e_folds = float(gap * self._margin)
        # A flow's own direction must stay clear of those that grow, and of those that shrink.
        u = int(np.abs(rates).argmin()) if start.is_flow else int((rates > 0).sum())
        self._splits = [j for j in (u, u + start.is_flow) if 0 < j < stepper.dimension]

    @classmethod
    def operators(cls, system: System, request: Request) -> list[str]:
        return ["apply_jacobian", "apply_jacobian_transpose"]

    def run(self) -> Iterator[Progress]:
        state, total = self.state, self._segments
        while (first := len(state.angles)) < total:
            count = min(self._leg, total - first)
            for _ in self._sweep(first, count + 2 * self._margin):
                done = first + len(state.in_leg)
                yield Progress("vectors", done, total, done / total)
            state.angles.extend(state.in_leg[:][::-1])
            state.columns, state.snapshots, state.in_leg = None, Snapshots(), Table()

    def _sweep(self, first: int, top: int) -> Iterator[None]:
        stepper, state, steps, margin = self.stepper, self.state, self._steps, self._margin
        yield from state.track.cover(stepper, state.start, steps, first, first + top)
        x, is_new = state.track.x(), state.columns is None
        state.columns = columns = state.columns or Columns.at(stepper, top, self._width, 0)
        at = BackInterface(stepper, columns, steps, is_flow=False, has_probe=False)
        rewind = Rewind(stepper, x, steps, self._width, state.snapshots)
        if is_new:
            at.segment.x.set(x[top])
            at.start()
        while (k := columns.place - 1) >= margin:
            if is_inside := k < top - margin:
                yield from rewind.reach(k * len(rewind.stretches))
            reverse_segment(stepper, x[k], steps, columns, False, {})
            at.segment.x.set(x[k])
            at.cross(strict=False)
            if is_inside:
                self._measure(x[k], rewind.last().e, columns.eps, first == 0 and k == margin)
            columns.place = k
            yield

    def _measure(self, x: Array, e: Block, eps: Block, keeps_vectors: bool) -> None:
        products = eps.inner(e)
        sines = [np.linalg.svd(products[:j, :j], compute_uv=False)[-1] for j in self._splits]
        self.state.in_leg.append(np.degrees(np.arcsin(min([*sines, 1.0]))))
        if keeps_vectors:
            # The j-th lies in the first j of e, and is orthogonal to the first j - 1 of eps.
            mix = np.eye(self._width)
            for j in range(1, self._width):
                mix[:j, j] = np.linalg.lstsq(products[:j, :j], -products[:j, j])[0]
            self.state.vectors = np.column_stack(
                [x, e.host() @ (mix / np.linalg.norm(mix, axis=0))]
            )

    def record(self) -> Record[VectorsSettings]:
        return Record(VectorsSettings(e_folds=self._e_folds), {"angles": self.state.angles})
