"""The contract between a dynamical system and the engine."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.stepping.guard import Guard
from sparsefr.stepping.markers import placeholder
from sparsefr.stepping.operator_loop import advance_by_operators
from sparsefr.stepping.reversal import Reversal, reverse_by_operators
from sparsefr.stepping.segment import Segment


@dataclass(frozen=True, kw_only=True)
class Hints:
    """What the automatic settings and the guards should know about a system's implementation."""

    compiled: bool = False  # `advance_segment` spends no time in Python on each step
    scratch: float = 1.0  # work memory, in copies of a segment's blocks
    precision: float = 2e-16  # relative error of the tangents
    rows: int | None = None  # m, so that a run too large is refused before any state is made
    restarts: bool = False  # each segment starts a program, so few and long ones are best
    has_state: bool = True  # False if x only names a restart, so that it cannot be moved


class System:
    """A map, or a time-stepped flow, with its derivatives. Subclass it and set the attributes.

    This rank owns m consecutive rows. `x` and `v` have shape (m,) and a block `e` has shape (m, k),
    float64, C order. Operators are collective, return their result and leave their arguments alone.
    They may return a buffer that they reuse, or a view of an argument.
    """

    parameters: dict[str, Any]
    objectives: Sequence[str]
    comm: Any = None
    dt: float | None = None
    weights: Array | None = None
    row_numbers: Any = None
    # For each array that is split over the ranks: its whole shape, and this rank's flat indices.
    parameter_parts: dict[str, tuple[tuple[int, ...], Any]] | None = None
    objective_shapes: dict[str, tuple[int, ...]] | None = None
    # The arrays that lie end to end in the whole state, by name. The report and export use them.
    field_shapes: dict[str, tuple[int, ...]] | None = None
    notes: Sequence[str] = ()  # what the user should know of the coupling; results repeat them
    parameter: str
    parameter_index: tuple[int, ...] = ()
    segment_hints: Hints = Hints()

    @placeholder
    def initial_state(self, rng: np.random.Generator) -> Array:
        """(m,): where the orbit starts. `rng` is seeded per rank."""
        raise NotImplementedError

    @placeholder
    def step(self, x: Array) -> Array:
        """(m,): f(x), at the current `parameters`."""
        raise NotImplementedError

    @placeholder
    def observe(self, x: Array) -> Array:
        """(K,): this rank's share of the objectives."""
        raise NotImplementedError

    @placeholder
    def linearize(self, x: Array) -> None:
        """Fix the point at which the operators below are taken."""
        self.x = x

    @placeholder
    def perturbation(self) -> Array:
        """(m,): df/dparameter, for `self.parameter`; of an array, its entry `parameter_index`."""
        raise NotImplementedError

    @placeholder
    def apply_gradient(self, e: Array) -> Array:
        """(K, k): this rank's share of dPhi . e."""
        raise NotImplementedError

    @placeholder
    def apply_jacobian(self, e: Array) -> Array:
        """(m, k): Df e."""
        raise NotImplementedError

    @placeholder
    def apply_hessian(self, v: Array, e: Array) -> Array:
        """(m, k): D2f(v, e_i) for each column."""
        raise NotImplementedError

    @placeholder
    def apply_dX(self, e: Array) -> Array:
        """(m, k): d(Df)/dparameter e."""
        raise NotImplementedError

    @placeholder
    def velocity(self, x: Array) -> Array:
        """(m,): dx/dt. Flows only."""
        raise NotImplementedError

    @placeholder
    def apply_velocity_jacobian(self, e: Array) -> Array:
        """(m, k): D(velocity) e. Flows only."""
        raise NotImplementedError

    @placeholder
    def objective_perturbation(self) -> Array:
        """(K,): this rank's share of dPhi/dparameter at fixed x. Optional."""
        return np.zeros(len(self.objectives))

    @placeholder
    def project_tangents(self, x: Array, e: Array) -> Array:
        """(m, k): e without the part that would change a conserved quantity. Optional."""
        return e

    # The transposes, which only the adjoint needs. `w` is a block, like `e`.

    @placeholder
    def apply_jacobian_transpose(self, w: Array) -> Array:
        """(m, k): Df^T w."""
        raise NotImplementedError

    @placeholder
    def objective_gradient(self) -> Array:
        """(m, K): the derivative of each objective by this rank's rows."""
        raise NotImplementedError

    @placeholder
    def apply_hessian_transpose(self, w: Array, e: Array) -> Array:
        """(m,): the derivative of trace(w^T Df e) by x."""
        raise NotImplementedError

    # The next three answer for all the parameters at once, in a dict by name. Each entry has the
    # parameter's axes and then the columns, and is this rank's share. Without them, the engine
    # calls the forward operator once for each entry of each parameter.

    @placeholder
    def perturbation_transpose(self, w: Array) -> Mapping[str, Any]:
        """The derivative of w^T f by the parameters, with k columns."""
        raise NotImplementedError

    @placeholder
    def apply_dX_transpose(self, w: Array, e: Array) -> Mapping[str, Any]:
        """The derivative of trace(w^T Df e) by the parameters."""
        raise NotImplementedError

    @placeholder
    def objective_perturbation_transpose(self) -> Mapping[str, Any]:
        """The derivative of the objectives by the parameters at fixed x, with K columns."""
        raise NotImplementedError

    @placeholder
    def project_tangents_transpose(self, x: Array, w: Array) -> Array:
        """(m, k): the transpose of `project_tangents`. Needed only if that is not symmetric."""
        return self.project_tangents(x, w)

    @placeholder
    def advance_segment(self, segment: Segment) -> None:
        """Advance a whole segment in place. Optional: the default loops over the operators."""
        advance_by_operators(Guard.inside(self), segment)

    # This is a fast path for the systems that come with sparsefr, and is not public.

    @placeholder
    def reverse_segment(self, reversal: Reversal) -> None:
        """Take the adjoint's steps backwards. The default loops over the transposes."""
        reverse_by_operators(Guard.inside(self), reversal)
