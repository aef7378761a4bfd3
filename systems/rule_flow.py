"""A flow from `from_equations` as a class, which users can subclass like any RungeKutta."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparsefr import RungeKutta, Segment

Array = NDArray[np.float64]


class RuleFlow(RungeKutta):
    def __init__(self, flow: Any) -> None:
        self._flow = flow
        for name in ("parameters", "dt", "comm", "row_numbers", "segment_hints"):
            setattr(self, name, getattr(flow, name))

    def _current(self) -> Any:
        """The flow, with whatever the engine or the user has set here since."""
        shared = ("parameters", "dt", "x", "parameter", "parameter_index")
        vars(self._flow).update({name: vars(self)[name] for name in shared if name in vars(self)})
        return self._flow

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

    def advance_segment(self, segment: Segment) -> None:
        if self.tableau != RungeKutta.tableau:
            return RungeKutta.advance_segment(self, segment)
        return self._current().advance_segment(segment)
