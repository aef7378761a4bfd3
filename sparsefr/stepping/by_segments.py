"""The single operators of a system whose own code takes whole segments and reversals."""

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.stepping.reversal import Reversal, one_step
from sparsefr.stepping.segment import Segment
from sparsefr.stepping.system import System


class BySegments(System):
    """Each is one step of `advance_segment`, `observe_segment` or `reverse_segment`."""

    def observe_segment(self, segment: Segment) -> None:
        """Add to its sensitivity at x as it is, without a step."""
        raise NotImplementedError

    def one_step_of(
        self, x: Array, e: Array | None = None, v: Array | None = None, is_forced: bool = False
    ) -> Segment:
        """With both e and v it has an r. If `is_forced`, `self.parameter` forces v."""
        m, count = len(x), len(self.objectives)
        r = np.zeros((1, *e.shape) if e is not None and v is not None else (0, m, 0))
        e, v = (np.empty((m, 0)) if b is None else np.array(b, float, order="C") for b in (e, v))
        label = components.label_of(self.parameter, self.parameter_index) if is_forced else None
        columns = v.shape[1]
        small = np.ones((1, columns)), np.zeros((1, count)), np.zeros((count, 0))
        return Segment(np.array(x, float), e, v, r, (label,) * columns, *small)

    def _advanced(
        self, e: Array | None, v: Array | None = None, is_forced: bool = False
    ) -> Segment:
        self.advance_segment(segment := self.one_step_of(self.x, e, v, is_forced))
        return segment

    def _sensitivity(self, v: Array, is_forced: bool) -> Array:
        segment = self.one_step_of(self.x, None, v, is_forced)
        segment.sensitivity = np.zeros((len(self.objectives), v.shape[1]))
        self.observe_segment(segment)
        return segment.sensitivity

    def _pulled(
        self, w: Array | None, e: Array | None = None, by_parameter: bool = False
    ) -> Reversal:
        """The step's transpose on w; with e, that of trace(w^T Df e); with neither, dPhi."""
        given = np.zeros((len(self.x), len(self.objectives))) if w is None else w
        reversal = one_step(self, self.x, given, e, self.parameters if by_parameter else ())
        reversal.is_forced = w is None
        self.reverse_segment(reversal)
        return reversal

    def apply_jacobian(self, e: Array) -> Array:
        return self._advanced(e).e

    def apply_hessian(self, v: Array, e: Array) -> Array:
        return self._advanced(e, v[:, None]).r[0]

    def perturbation(self) -> Array:
        return self._advanced(None, np.zeros((len(self.x), 1)), is_forced=True).v[:, 0]

    def apply_dX(self, e: Array) -> Array:
        return self._advanced(e, np.zeros((len(e), 1)), is_forced=True).r[0]

    def apply_gradient(self, e: Array) -> Array:
        return self._sensitivity(e, is_forced=False)

    def objective_perturbation(self) -> Array:
        return self._sensitivity(np.zeros((len(self.x), 1)), is_forced=True)[:, 0]

    def apply_jacobian_transpose(self, w: Array) -> Array:
        return self._pulled(w).nu

    def apply_hessian_transpose(self, w: Array, e: Array) -> Array:
        return self._pulled(w, e).nu[:, 0]

    def objective_gradient(self) -> Array:
        return self._pulled(None).nu

    def perturbation_transpose(self, w: Array) -> dict[str, Array]:
        return self._pulled(w, by_parameter=True).gradient

    def apply_dX_transpose(self, w: Array, e: Array) -> dict[str, Array]:
        return self._pulled(w, e, by_parameter=True).gradient

    def objective_perturbation_transpose(self) -> dict[str, Array]:
        return self._pulled(None, by_parameter=True).gradient
