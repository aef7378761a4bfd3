"""A flow from `from_equations` as a class, which users can subclass like any RungeKutta."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparsefr import RungeKutta, Segment

Array = NDArray[np.float64]


class RuleFlow(RungeKutta):
    def __init__(self, flow: Any) -> None:
        self._flow = flow
        for name in ("parameters", "dt", "comm", "row_numbers", "parameter_parts", "segment_hints"):
            setattr(self, name, getattr(flow, name))

    def _current(self) -> Any:
        """The flow, with whatever the engine or the user has set here since."""
        flow = self._flow
        flow.parameters, flow.dt, flow.tableau = self.parameters, self.dt, self.tableau
        flow.x, flow.parameter_index = vars(self).get("x"), self.parameter_index
        flow.parameter = vars(self).get("parameter")
        return flow

    def initial_state(self, rng: np.random.Generator) -> Array:
        return self._flow.initial_state(rng)

    def observe(self, x: Array) -> Array:
        return self._current().observe(x)

    def apply_gradient(self, e: Array) -> Array:
        return self._current().apply_gradient(e)

    def rhs(self, x: Array) -> Array:
        return self._current().rhs(x)

    def rhs_jacobian(self, x: Array, e: Array) -> Array:
        return self._current().rhs_jacobian(x, e)

    def rhs_perturbation(self, x: Array) -> Array:
        return self._current().rhs_perturbation(x)

    def rhs_hessian(self, x: Array, v: Array, e: Array) -> Array:
        return self._current().rhs_hessian(x, v, e)

    def rhs_dX(self, x: Array, e: Array) -> Array:
        return self._current().rhs_dX(x, e)

    def objective_gradient(self) -> Array:
        return self._current().objective_gradient()

    def rhs_jacobian_transpose(self, x: Array, w: Array) -> Array:
        return self._current().rhs_jacobian_transpose(x, w)

    def rhs_hessian_transpose(self, x: Array, w: Array, e: Array) -> Array:
        return self._current().rhs_hessian_transpose(x, w, e)

    def advance_segment(self, segment: Segment) -> None:
        self._current().advance_segment(segment)

    def orbit_task(self) -> Any:
        return self._current().orbit_task()

    def reverse_segment(self, reversal: Any) -> None:
        self._current().reverse_segment(reversal)
