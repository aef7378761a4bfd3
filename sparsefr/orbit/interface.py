"""What happens between two segments: QR, projection, the trace, and a flow's slip in time."""

import math
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.compiled.kernels import kernel
from sparsefr.compiled.lanes import NO_ALLOCATION
from sparsefr.errors import BlockFailed
from sparsefr.orbit import algebra_fused, algebra_small
from sparsefr.orbit.algebra import BlockAlgebra
from sparsefr.parallel.timing import PROJECTION, TSQR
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

    def __init__(self, stepper: Stepper, segment: Segment, flow: bool) -> None:
        self.stepper, self.segment, self.flow = stepper, segment, flow
        (rows, k), columns = segment.e.shape, segment.v.shape[1]
        is_small = stepper.group.size == 1 and rows * (k + 1) <= algebra_small.LARGEST_BLOCK
        self.algebra: Any = algebra_small if is_small else BlockAlgebra(stepper.group)
        # A flow's columns all lean towards its own direction, and so are seldom well conditioned.
        self._may_fuse = k > 0 and not flow
        self._has_probe = None in segment.parameters
        self._projects = stepper.abilities.has("project_tangents")
        self._root_weights = stepper.root_weights
        self._zero = np.zeros((k, columns))
        self.R, self.b = np.zeros((k, k)), np.zeros((k, columns))
        self.growth = np.zeros(k - flow)
        self.trace = np.zeros(len(segment.r))
        self.slip = np.zeros(columns)
        self.speed = 0.0
        self.across_flow = slice(int(flow), None)

    def start(self, a: Array | None = None, keep_e: bool = False) -> None:
        """Draw the first tangents. The same seed gives the same Q in both passes."""
        e, v = self.segment.e, self.segment.v
        if not keep_e:
            self.stepper.randomize(e, 0)
        if self._has_probe:
            probe = np.empty(len(v))
            self.stepper.randomize(probe, 1)
            v[:, -1] = probe
        self._renormalize(a, with_r=False)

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
        self.stepper.explain_overflow(self.segment)

    def _renormalize(self, a: Array | None, with_r: bool) -> None:
        segment, algebra, first = self.segment, self.algebra, int(self.flow)
        e, v, r = segment.e, segment.v, segment.r
        self._keep_admissible()
        if self.flow:
            arrived = self._align_with_flow(with_r)
        weights = self._root_weights
        if weights is not None:
            for block in (e, v, r):
                block *= weights[:, None]

        a = self._zero if a is None else a
        with TSQR:
            is_done = self._may_fuse and algebra_fused.renormalize(
                self.stepper.group, e, v, r if with_r else r[:0], a, self.R, self.b, self.trace
            )
            if not is_done:
                self.R = algebra.orthonormalize(e)
        with PROJECTION:
            if not is_done:
                self.b = algebra.set_coefficients(e, v, a)
            if self._has_probe and len(self.growth) and self.R[first, first] > _REPROJECT:
                self.b += algebra.set_coefficients(e, v, self._zero)
            if with_r and not is_done:
                u = r.shape[2]
                R = self.R[:u, :u].copy()
                if self.flow:  # the trace needs Q^T e of the block as it arrived
                    arrived = arrived if weights is None else weights * arrived
                    R[:, 0] = self.stepper.group.sum(arrived @ e[:, :u])
                for j in range(len(r)):
                    self.trace[j] = algebra.rescale(e, r[j], R)
            if self._has_probe:
                self.lengths = algebra.lengths(v)
                if self.lengths[-1] > 0:
                    v[:, -1] /= self.lengths[-1]

        if weights is not None:
            for block in (e, v, r):
                block /= weights[:, None]

    def _keep_admissible(self) -> None:
        """Project out what is conserved. Round-off there would outlast every stable column."""
        x, e, v = self.segment.x, self.segment.e, self.segment.v
        if self._projects and e.shape[1]:
            e[:] = self.stepper.call(e.shape, "project_tangents", x, e)
        if self._projects and self._has_probe:
            v[:, -1:] = self.stepper.call((len(v), 1), "project_tangents", x, v[:, -1:].copy())

    def direction(self, block: Array) -> tuple[Array, Array]:
        """The flow's F, and its inner product with each column. This sets `speed`."""
        stepper, x = self.stepper, self.segment.x
        F = stepper.call(x.shape, "velocity", x)
        wF, wx = (F, x) if stepper.root_weights is None else stepper.root_weights**2 * (F, x)
        products = np.empty(2 + block.shape[1])
        products[0], products[1], products[2:] = wF.dot(F), wx.dot(x), wF.dot(block)
        products = stepper.group.sum(products)
        self.speed, least = math.sqrt(products[0]), max(_AT_REST, 0.01 * stepper.hints.precision)
        if self.speed * (stepper.system.dt or 1.0) <= least * math.sqrt(products[1]):
            raise CameToRest
        return F, products[2:]

    def _align_with_flow(self, with_r: bool) -> Array:
        """Slip each shadowing orbit in time, and swap F for the first column, which is returned."""
        stepper, segment = self.stepper, self.segment
        x, e, v, r = segment.x, segment.e, segment.v, segment.r
        F, products = self.direction(v)
        tau = products / -(self.speed**2)
        self.slip = tau / (stepper.system.dt or 1.0)
        if with_r:
            leading = np.ascontiguousarray(e[:, : r.shape[2]])
            stepper.system.linearize(x)
            turned = stepper.call(leading.shape, "apply_velocity_jacobian", leading)
            for j in range(len(r)):
                r[j] += tau[j] * turned
        arrived = e[:, 0].copy()
        e[:, 0] = F
        return arrived
