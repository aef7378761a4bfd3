"""The operators of a solver with some derivatives as callbacks. The rest come from differences."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.adapters.base import SNAPSHOT_WEIGHTS, Adapter, Parameters, Values
from sparsefr.adapters.calibration import Calibration, calibrated
from sparsefr.adapters.petsc_matrices import apply_petsc_matrix, is_petsc_matrix
from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.parallel.solver_objects import largest_over
from sparsefr.parallel.timing import STEPS
from sparsefr.stepping.guard import as_result, refuse
from sparsefr.stepping.system import Hints

Callback = Callable[..., Any] | None
# Central differences: of an exact function, and of one that is itself a difference.
STEP, _NESTED_STEP = 5e-6, 1e-4
_WORST_NOISE = 1e-8  # which leaves two or three digits of such a difference
_COSTS_IF_MISSING = {
    "tangent": {
        "jacobian": "each tangent takes two more steps for every step",
        "perturbation": "each parameter takes two more steps for every step",
        "gradient": "each tangent evaluates the objectives twice in every step",
    },
    "adjoint": {
        "perturbation_transpose": "every step goes through the parameters' entries one by one",
        "gradient": "every step evaluates the objectives twice for each unknown",
    },
}


@dataclass(frozen=True)
class Callbacks:
    step: Callable[..., Any]
    observe: Callable[..., Any]
    jacobian: Callback = None
    hessian: Callback = None
    perturbation: Callback = None
    dX: Callback = None
    gradient: Callback = None
    velocity: Callback = None
    velocity_jacobian: Callback = None
    blocks: bool = False
    jacobian_transpose: Callback = None
    hessian_transpose: Callback = None
    perturbation_transpose: Callback = None
    objective_gradient: Callback = None


class ForwardCallbacks(Adapter):
    def __init__(self, given: Callbacks, comm: Any, *description: Any) -> None:
        super().__init__(*description)
        self._given, self.comm = given, comm
        self.takes_tangents_from_steps = given.jacobian is None
        self.segment_hints = Hints(precision=2e-16 if given.jacobian else 1e-10)
        if given.perturbation is None or given.gradient is None:
            self.segment_hints = Hints(precision=max(self.segment_hints.precision, 1e-13))
        self._jacobian: Any = None
        self._calibration = Calibration()

    def prepare_tangents(self) -> None:
        def advance(x: Array, p: Parameters, steps: int) -> Array:
            for _ in range(steps):
                x = self._step(x, p)
            return x

        self._calibration = calibrated(self, advance, self._calibration)
        is_differenced = self._given.jacobian is None or self._given.perturbation is None
        if is_differenced and self._calibration.noise > _WORST_NOISE:
            raise self._calibration.too_noisy(self._calibration.noise)

    def shortcuts(self, mode: str | None) -> list[str]:
        given = self._given
        costs = _COSTS_IF_MISSING[mode] if mode else {}
        return [
            f"Give `{name}`. Without it, {cost}."
            for name, cost in costs.items()
            if getattr(given, name) is None
            and not (name == "gradient" and given.objective_gradient)
        ]

    def step(self, x: Array) -> Array:
        return self._step(x, self.parameters)

    def observe(self, x: Array) -> Array:
        return self._given.observe(x, self.parameters)

    def velocity(self, x: Array) -> Array:
        return self._velocity(x, self.parameters)

    def linearize(self, x: Array) -> None:
        self.x, self._jacobian = x, None

    def apply_jacobian(self, e: Array) -> Array:
        if self._given.jacobian is None:
            return self._tangent(e, self.x, self.parameters)
        if self._jacobian is None:
            self._jacobian = self._operator("jacobian")
        return self._apply("jacobian", self._jacobian, e)

    def apply_hessian(self, v: Array, e: Array) -> Array:
        if self._given.hessian is not None:
            return self._apply("hessian", self._operator("hessian", self.packing.unpack(v)), e)
        tangent = partial(self._tangent, e)
        return self._along_state(tangent, self.x, self.parameters, v, self._second_step)

    def apply_dX(self, e: Array) -> Array:
        if self._given.dX is not None:
            return self._apply("dX", self._operator("dX", self._label), e)
        return self._along_parameter(partial(self._tangent, e), self._second_step)

    def perturbation(self) -> Array:
        if self._given.perturbation is None:
            return self._along_parameter(self._step, STEP, self.difference)
        self._jacobian = None
        function, p = self._given.perturbation, dict(self.parameters)
        return self.call_on_state("perturbation", function, self.x, p, self._label)

    def apply_gradient(self, e: Array) -> Array:
        if self._given.gradient is None:
            return self._by_columns(self._given.observe, self.x, self.parameters, e)
        return self._apply("gradient", self._operator("gradient"), e, len(self.objectives))

    def objective_perturbation(self) -> Array:
        return self._along_parameter(self._given.observe, STEP)

    def apply_velocity_jacobian(self, e: Array) -> Array:
        if self._given.velocity_jacobian is None:
            return self._by_columns(self._velocity, self.x, self.parameters, e)
        return self._apply("velocity_jacobian", self._operator("velocity_jacobian"), e)

    @property
    def _label(self) -> str:
        return components.label_of(self.parameter, self.parameter_index)

    @property
    def _second_step(self) -> float:
        return STEP if self._given.jacobian else _NESTED_STEP

    def _operator(self, name: str, *rest: Any) -> Any:
        # Any callback may assemble into the matrix that the last one returned.
        self._jacobian = None
        state = self.packing.unpack(self.x)
        return getattr(self._given, name)(state, Values(self.parameters), *rest)

    def _step(self, x: Array, p: Parameters) -> Array:
        self._jacobian = None
        STEPS.count += 1
        return self.call_on_state("step", self._given.step, x, dict(p))

    def _velocity(self, x: Array, p: Parameters) -> Array:
        if self._given.velocity is not None:
            return self.call_on_state("velocity", self._given.velocity, x, dict(p))
        snapshots = [x]
        for _ in SNAPSHOT_WEIGHTS:
            snapshots.append(self._step(snapshots[-1], p))
        return self.velocity_from(snapshots)

    def _tangent(self, e: Array, x: Array, p: Parameters) -> Array:
        """Df e at any point, in an array of its own."""
        if self._given.jacobian is None:
            return self._by_columns(self._step, x, p, e, self.difference)
        self._jacobian = None
        operator = self._given.jacobian(self.packing.unpack(x), Values(p))
        return self._apply("jacobian", operator, e).copy()

    def _apply(self, name: str, operator: Any, e: Array, rows: int | None = None) -> Array:
        shape = (len(e) if rows is None else rows, e.shape[1])
        if is_petsc_matrix(operator):
            return apply_petsc_matrix(operator, e, self.comm)
        if isinstance(operator, Sequence):
            operator = np.array(operator, dtype=float)
        if hasattr(operator, "shape"):
            if tuple(operator.shape) != (shape[0], len(e)):
                wanted = (shape[0], len(e))
                return refuse(
                    f"{name} returned shape {operator.shape}; it must be {wanted}.", shape
                )
            if operator.dtype == np.float32:
                return refuse(f"{name} returned dtype float32; it must compute in float64.", shape)
            return as_result(name, operator @ e, shape)
        if not callable(operator):
            return refuse(f"{name} must return a matrix or a function, not {operator!r}.", shape)
        if self._given.blocks:
            return as_result(name, operator(e), shape)
        result = np.empty(shape)
        for j, column in enumerate(e.T):
            value = operator(self.packing.unpack(column.copy()))
            result[:, j] = (
                as_result(name, value, (rows,)) if rows else self.packing.pack(name, value)
            )
        return result

    def _transposed(self, name: str, operator: Any, w: Array, rows: int) -> Array:
        try:
            if is_petsc_matrix(operator):
                return apply_petsc_matrix(operator, w, self.comm, transposed=True)
            if isinstance(operator, Sequence):
                operator = np.array(operator, dtype=float)
            return as_result(name, operator.T @ w, (rows, w.shape[1]))
        except UsageError:
            raise
        except (AttributeError, NotImplementedError, RuntimeError, TypeError):
            cure = "give `jacobian_transpose`" if name == "jacobian" else "return a (K, m) matrix"
            raise UsageError(
                f"The adjoint cannot transpose what {name} returns. A LinearOperator needs an "
                f"rmatvec, and a shell matrix a multTranspose; or else {cure}."
            ) from None

    def _along_state(
        self,
        function: Callable[..., Array],
        x: Array,
        p: Parameters,
        v: Array,
        step: float,
        subtract: Any = np.subtract,
    ) -> Array:
        size = largest_over(self.comm, float(np.max(np.abs(v) / self.scale_at(x), initial=0.0)))
        shift = step * (v / (size or 1.0))  # in this order, since v may be near underflow
        return subtract(function(x + shift, p), function(x - shift, p)) / (2 * step) * size

    def _by_columns(
        self,
        function: Callable[..., Array],
        x: Array,
        p: Parameters,
        e: Array,
        subtract: Any = np.subtract,
    ) -> Array:
        return np.column_stack([self._along_state(function, x, p, v, STEP, subtract) for v in e.T])

    def _along_parameter(
        self, function: Callable[..., Array], step: float, subtract: Any = np.subtract
    ) -> Array:
        h = step * self._calibration.scale_of(self.parameters, self._label)
        above, below = (components.shifted(self.parameters, self._label, s) for s in (h, -h))
        return subtract(function(self.x, above), function(self.x, below)) / (2 * h)
