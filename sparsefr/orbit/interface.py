"""What happens between two segments: QR, projection, the trace, and a flow's slip in time."""

import math

import numpy as np

from sparsefr.arrays import Array
from sparsefr.blocks.block import Block
from sparsefr.blocks.small import invert
from sparsefr.compiled.kernels import kernel
from sparsefr.compiled.lanes import NO_ALLOCATION
from sparsefr.errors import BlockFailed
from sparsefr.parallel.timing import PROJECTION, TSQR
from sparsefr.stepping.direction import velocity_after
from sparsefr.stepping.guard import zero_or_nan
from sparsefr.stepping.segment import Segment
from sparsefr.stepping.stepper import Stepper

# A flow that moves by less than this share of |x| in a step is at a steady state.
_AT_REST = 1e-10
# After this much growth, one projection leaves enough of v' along Q to matter to pass 2.
_REPROJECT = 1e4


class CameToRest(Exception):
    """The flow has no direction here, so the map algorithm applies."""


@kernel(**NO_ALLOCATION)
def _measure(R: Array, first: int, growth: Array, b: Array, trace: Array) -> float:
    """Write log diag R. Return by how much round-off was magnified, or NaN after an overflow."""
    worst, poison = 1.0, zero_or_nan(b) + zero_or_nan(trace)
    for j in range(first, len(R)):
        length = 0.0
        for i in range(j + 1):
            length += abs(R[i, j])
        growth[j - first] = np.log(max(R[j, j], 1e-300))
        worst = max(worst, length, length / R[j, j] if R[j, j] > 0 else np.inf)
        poison += 0.0 * length
    return worst + poison


class Interface:
    """Renormalises one segment's blocks. Collective. After `cross`, the attributes hold:

    R, b      e = Q R and b = Q^T v, with a flow's direction first, and the rest `across_flow`
    growth    log diag R, without that direction
    trace     trace(R^-1 Q^T r) for each block of r
    slip      the steps by which each shadowing orbit slips along a flow
    lengths   the length of each column of v after projection, if the last one is a probe

    A probe is a column of v that nothing forces. Kept at unit length and off the block, it grows at
    the first Lyapunov exponent that the block leaves out.
    """

    def __init__(self, stepper: Stepper, segment: Segment[Block], flow: bool) -> None:
        self.stepper, self.segment, self.flow = stepper, segment, flow
        k, columns = segment.e.shape[1], segment.v.shape[1]
        # A flow's columns all lean towards its own direction, and so are seldom well conditioned.
        self._may_fuse = k > 0 and not flow
        self._has_probe = None in segment.parameters
        self._projects = stepper.abilities.has("project_tangents")
        self._root_weights = stepper.root_weights
        self._zero = np.zeros((k, columns))
        self.R, self.b = np.zeros((k, k)), np.zeros((k, columns))
        self.growth = np.zeros(k - flow)
        self.trace = np.zeros(segment.r.shape[0])
        self._no_r = stepper.block(0, stepper.rows, 0)
        self.slip = np.zeros(columns)
        self.speed = 0.0
        self.came_from: Array | None = None  # x a segment earlier, if the stepper `follows_steps`
        self.across_flow = slice(int(flow), None)

    def start(self, a: Array | None = None, keep_e: bool = False) -> None:
        """Draw the first tangents. The same seed gives the same Q in both passes."""
        stepper, e, v = self.stepper, self.segment.e, self.segment.v
        if not keep_e:
            with e.editing() as columns:
                stepper.randomize(columns, 0)
        if self._has_probe:
            stepper.randomize(probe := np.empty(stepper.rows), 1)
            v.set_columns(v.shape[1] - 1, stepper.holding(probe))
        self._renormalize(a, with_r=False, is_aligned=keep_e and stepper.follows_steps)

    def cross(self, a: Array | None = None, strict: bool = True) -> None:
        """Leave e = Q, v = v' + Q a and r rescaled, for the next segment."""
        self._renormalize(a, with_r=len(self.trace) > 0)
        magnified = _measure(self.R, int(self.flow), self.growth, self.b, self.trace)
        if magnified != magnified:
            self._explain_overflow()
        if strict and magnified * self.stepper.hints.precision > 0.02:
            steps = self.segment.steps
            cure = f"Use shorter segments, such as --segment-steps {max(steps // 3, 1)}, or fewer"
            raise BlockFailed(
                f"The columns lose rank: over a segment of {steps} steps they grow, or close in "
                f"on each other, by {magnified:.0e}, which leaves only round-off. "
                f"{cure if steps > 1 else 'Use fewer'} stable columns (--unstable-dim)."
            )

    def _explain_overflow(self) -> None:
        self.stepper.explain_overflow(self.segment.on_host())

    def _renormalize(self, a: Array | None, with_r: bool, is_aligned: bool = False) -> None:
        e, v, r = self.segment.e, self.segment.v, self.segment.r if with_r else self._no_r
        a, first = self._zero if a is None else a, int(self.flow)
        self._keep_admissible()
        arrived = self._align_with_flow(with_r) if self.flow and not is_aligned else None
        if self._root_weights is not None:
            for block in filter(None, (e, v, r, arrived)):
                block.scale_rows(self._root_weights)
        with TSQR:
            is_done = self._may_fuse and e.renormalize(v, r, a, self.R, self.b, self.trace)
            if not is_done:
                self.R = e.orthonormalize()
        with PROJECTION:
            if not is_done:
                self.b = self._set_coefficients(a)
            if self._has_probe and len(self.growth) and self.R[first, first] > _REPROJECT:
                self.b += self._set_coefficients(self._zero)
            if with_r and not is_done:
                self._rescale(arrived)
            if self._has_probe:
                self.lengths, factors = v.lengths(), np.ones(v.shape[1])
                factors[-1] = 1 / (self.lengths[-1] or 1.0)
                v.scale_columns(factors)
        if self._root_weights is not None:
            for block in (e, v, r):
                block.scale_rows(1 / self._root_weights)

    def _set_coefficients(self, a: Array) -> Array:
        """v <- v - Q Q^T v + Q a, returning b = Q^T v."""
        Q, v = self.segment.e, self.segment.v
        b = Q.inner(v)
        v.add_product(Q, a - b)
        return b

    def _rescale(self, arrived: Block | None) -> None:
        """r <- (r - Q Q^T r) R^-1 on the leading columns, and the trace of R^-1 Q^T r."""
        Q, r = self.segment.e, self.segment.r
        u = r.shape[2]
        R = self.R[:u, :u].copy()
        if arrived is not None:  # the trace needs Q^T e of the block as it arrived
            R[:, 0] = arrived.inner(Q)[0, :u]
        r.multiply(invert(R))
        along = Q.inner(r)[:, :u]
        r.add_product(Q, -along)
        self.trace = along.trace(axis1=1, axis2=2)

    def _keep_admissible(self) -> None:
        """Project out what is conserved. Round-off there would outlast every stable column."""
        stepper, x, e, v = self.stepper, self.segment.x, self.segment.e, self.segment.v
        if self._projects and e.shape[1]:
            e.set(stepper.apply("project_tangents", x, e))
        if self._projects and self._has_probe:
            last = v.shape[1] - 1
            v.set_columns(last, stepper.apply("project_tangents", x, v.columns(last, last + 1)))

    def direction(self) -> tuple[Block, Block]:
        """The flow's F, and F times the weights of the inner product. This sets `speed`."""
        stepper, x = self.stepper, self.segment.x
        if stepper.follows_steps and self.came_from is not None:
            F = stepper.holding(velocity_after(stepper, self.came_from, self.segment.steps))
        else:
            F = stepper.apply("velocity", x)
        weighted_F, weighted_x = self._weighted(F), self._weighted(x)
        self.speed, size = (
            math.sqrt(weighted_F.inner(F)[0, 0]),
            math.sqrt(weighted_x.inner(x)[0, 0]),
        )
        least = max(_AT_REST, 0.01 * stepper.hints.precision)
        if self.speed * (stepper.system.dt or 1.0) <= least * size:
            raise CameToRest
        return F, weighted_F

    def _weighted(self, column: Block) -> Block:
        if self.stepper.root_weights is not None:
            column = column.columns(0, 1)
            column.scale_rows(self.stepper.root_weights**2)
        return column

    def _align_with_flow(self, with_r: bool) -> Block:
        """Slip each shadowing orbit in time, and swap F for the first column, which is returned."""
        stepper, segment = self.stepper, self.segment
        x, e, v, r = segment.x, segment.e, segment.v, segment.r
        F, weighted_F = self.direction()
        tau = weighted_F.inner(v)[0] / -(self.speed**2)
        self.slip = tau / (stepper.system.dt or 1.0)
        if with_r:
            blocks, _, u = r.shape
            turned = stepper.apply("apply_velocity_jacobian", x, e.columns(0, u))
            r.add_product(turned, tau[:blocks, None, None] * np.eye(u))
        arrived = e.columns(0, 1)
        e.set_columns(0, F)
        return arrived
