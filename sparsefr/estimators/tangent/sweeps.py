"""Setting up the blocks that the two passes carry."""

import numpy as np

from sparsefr.blocks.block import Block
from sparsefr.estimators.fast.state import Leg, Passes, Plan
from sparsefr.estimators.request import Request
from sparsefr.estimators.tangent.psi import Psi
from sparsefr.orbit.qr_sweep import Blocks, QrSweep
from sparsefr.orbit.replay import Replay
from sparsefr.records import Progress
from sparsefr.stepping.segment import Segment


class Sweeps:
    """What the passes work with, beside their state. It is made anew whenever a job starts."""

    def __init__(
        self, replay: Replay, request: Request, plan: Plan, passes: Passes, psi: Psi
    ) -> None:
        self.replay, self.stepper, self.start = replay, replay.stepper, replay.start
        self.request, self.plan, self.passes, self.psi = request, plan, passes, psi
        self.is_root = self.stepper.group.rank == 0
        self.width = plan.columns + self.start.is_flow
        self.plain = slice(-len(request.parameters), None)  # the columns of v that X alone forces
        self.no_trace = np.zeros(psi.traces)

    def advance(self, segment: Segment[Block], k: int) -> None:
        self.psi.force(segment, k)
        self.replay.advance(segment, k)

    def progress(self, stage: str, done: int) -> Progress:
        return Progress(stage, done, self.plan.segments, self.passes.share(self.plan.segments))

    def first(self) -> QrSweep:
        """The sweep of pass 1. Its last column of v is the probe that `Interface` describes."""
        passes, behind, columns = self.passes, self.passes.second, (*self.psi.columns, None)
        if passes.first is not None:
            return self._sweep(passes.first, columns)
        x = behind.x if behind else self.start.x
        passes.first = Blocks.at(self.stepper, x, self.width, len(columns), passes.done)
        if behind:  # the look-ahead was dropped, and starts again from where pass 2 stands
            passes.first.e.set(behind.e)
            passes.first.v.set_columns(0, behind.v)
        sweep = self._sweep(passes.first, columns)
        sweep.interface.start(keep_e=behind is not None)
        return sweep

    def second(self, leg: Leg) -> QrSweep:
        passes, columns, is_new = self.passes, self.psi.columns, self.passes.second is None
        if passes.is_past_fork:
            passes.first = passes.scout = None
        blocks = passes.second or Blocks.at(self.stepper, self.start.x, self.width, len(columns))
        passes.second = blocks
        u = passes.choices.unstable_dim
        has_r = u > 0 and self.psi.traces > 0
        shape = (self.psi.traces * has_r, self.stepper.rows, (u + self.start.is_flow) * has_r)
        if blocks.r.shape != shape:
            blocks.r = self.stepper.block(*shape)
        sweep = self._sweep(blocks, columns, sensitive=True)
        if is_new:
            sweep.interface.start(leg.a[0])
        return sweep

    def _sweep(
        self, blocks: Blocks, columns: tuple[str | None, ...], sensitive: bool = False
    ) -> QrSweep:
        steps = self.plan.segment_steps
        return QrSweep(self.stepper, self.start, blocks, steps, columns, sensitive)
