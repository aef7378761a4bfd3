"""The transposed operators of a solver with callbacks, for the adjoint."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.adapters.base import Parameters, Values
from sparsefr.adapters.callback_solver import STEP, ForwardCallbacks
from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.parallel.solver_objects import largest_over

_FEW_UNKNOWNS = 200  # up to which the objectives' gradient is taken by a difference in each


class CallbackSolver(ForwardCallbacks):
    """Second derivatives are symmetric, so their transposes are differences of the first's."""

    def __init__(self, *description: Any) -> None:
        super().__init__(*description)
        if self._given.perturbation_transpose is None:  # the engine then goes entry by entry
            vars(self).update(perturbation_transpose=None, apply_dX_transpose=None)

    def prepare_adjoint(self) -> None:
        given, p = self._given, dict(self.parameters)
        self.linearize(x := self._step(self._example, p))
        if given.jacobian is None:
            raise UsageError("The adjoint needs a `jacobian`. Give one, or leave the mode out.")
        is_given = given.gradient or given.objective_gradient
        if not is_given and (self.comm or len(x) > _FEW_UNKNOWNS):
            raise UsageError("The adjoint needs the objectives' `gradient`, as a (K, m) matrix.")
        self.prepare_tangents()
        self.apply_jacobian_transpose(np.ones((len(x), 1)))
        self.objective_gradient()
        moved = {name: 1.01 * value + 1e-3 * np.sign(value + 1e-300) for name, value in p.items()}
        change = float((given.observe(x, moved) != given.observe(x, p)).any())
        if not largest_over(self.comm, change):  # the run's own check tests this on the attractor
            vars(self)["objective_perturbation_transpose"] = self._no_direct_dependence

    def _no_direct_dependence(self) -> dict[str, Array]:
        count = len(self.objectives)
        return {name: np.zeros((np.size(value), count)) for name, value in self.parameters.items()}

    def _pulled(self, w: Array, x: Array, p: Parameters) -> Array:
        """Df^T w at any point, in an array of its own."""
        self._jacobian, point = None, (self.packing.unpack(x), Values(p))
        if self._given.jacobian_transpose:
            transposed = self._given.jacobian_transpose(*point)
            return self._apply("jacobian_transpose", transposed, w).copy()
        assert self._given.jacobian is not None
        return self._transposed("jacobian", self._given.jacobian(*point), w, len(x)).copy()

    def apply_jacobian_transpose(self, w: Array) -> Array:
        return self._pulled(w, self.x, self.parameters)

    def objective_gradient(self) -> Array:
        m, count = len(self.x), len(self.objectives)
        if self._given.objective_gradient:
            return self._given.objective_gradient(self.x, self.parameters)
        if self._given.gradient:
            operator = self._operator("gradient")
            is_function = callable(operator) and not hasattr(operator, "shape")
            if not is_function or self.comm or m > _FEW_UNKNOWNS:
                return self._transposed("gradient", operator, np.eye(count), m)
        return self.apply_gradient(np.eye(m)).T

    def _summed_along(self, function: Callable[[Array, Array], Array], w: Array, e: Array) -> Array:
        """The sum over the columns of the derivative of function(w_i, x) along e_i."""
        changes = (
            self._along_state(
                lambda x, p, i=i: function(w[:, [i]], x), self.x, self.parameters, column, STEP
            )
            for i, column in enumerate(e.T)
        )
        return sum(changes, np.zeros(1))[:, 0]

    def apply_hessian_transpose(self, w: Array, e: Array) -> Array:
        if self._given.hessian_transpose:
            return self._given.hessian_transpose(self.x, self.parameters, w, e)
        return self._summed_along(lambda w, x: self._pulled(w, x, self.parameters), w, e)

    def _by_parameter(self, w: Array, x: Array) -> Array:
        assert self._given.perturbation_transpose is not None
        self._jacobian = None
        state = self.packing.unpack(x)
        found = self._given.perturbation_transpose(state, Values(self.parameters), w)
        shapes = {name: (np.size(value), w.shape[1]) for name, value in self.parameters.items()}
        for name, shape in shapes.items():
            if not isinstance(found, Mapping) or np.size(found.get(name, ())) != np.prod(shape):
                raise UsageError(
                    f"perturbation_transpose must return a dict with an entry for {name!r}, of "
                    f"{shape[0]} x {shape[1]} numbers: each of its entries, in each column."
                )
        return np.concatenate([np.reshape(found[name], shape) for name, shape in shapes.items()])

    def _by_name(self, rows: Array) -> dict[str, Array]:
        return components.split(rows, {n: np.shape(value) for n, value in self.parameters.items()})

    def perturbation_transpose(self, w: Array) -> dict[str, Array]:
        return self._by_name(self._by_parameter(w, self.x))

    def apply_dX_transpose(self, w: Array, e: Array) -> dict[str, Array]:
        return self._by_name(self._summed_along(self._by_parameter, w, e))
