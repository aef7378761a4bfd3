"""The contract between a dynamical system and the engine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from sparsefr.errors import unknown

Array = NDArray[np.float64]
Method = TypeVar("Method", bound=Callable[..., Any])


def placeholder(method: Method) -> Method:
    """Marks a method that a subclass is expected to replace."""
    method.is_placeholder = True  # type: ignore[attr-defined]
    return method


def made_from(source: str) -> Callable[[Method], Method]:
    """Marks an operator that works only once a subclass has defined `source`."""

    def mark(method: Method) -> Method:
        method.made_from = source  # type: ignore[attr-defined]
        return method

    return mark


@dataclass(slots=True)
class Segment:
    """A stretch of orbit for `System.advance_segment` to advance in place.

    Each step n does the following, with w_j = forcing[n, j] and every derivative taken at x:

        r[l]    <- Df r[l] + D2f(v[:, l], e[:, :u]) + w_l dX_l e[:, :u]
        e       <- Df e
        v[:, j] <- Df v[:, j] + w_j df/dparameters[j]
        x       <- f(x)

    It then writes this rank's share of the objectives at the new x to `objectives[n]` and, unless
    `sensitivity` is empty, adds that of dPhi . v[:, j] + w_j dPhi/dparameters[j] to its column j.
    Any of k, J, L and u may be 0. The new x must not depend on them, to the last bit.
    """

    x: Array  # (m,)
    e: Array  # (m, k)
    v: Array  # (m, J)
    r: Array  # (L, m, u) with L <= J and u <= k
    parameters: tuple[str | None, ...]  # J names; None where nothing forces the column
    forcing: Array  # (steps, J)
    objectives: Array  # (steps, K)
    sensitivity: Array  # (K, J) and zero on entry, or (K, 0)
    _codes: dict[tuple[str, ...], NDArray[np.int64]] = field(default_factory=dict, init=False)

    @property
    def steps(self) -> int:
        return len(self.objectives)

    def parameter_codes(self, names: tuple[str, ...]) -> NDArray[np.int64]:
        """For compiled kernels: the place in `names` of each column's parameter, -1 for none."""
        if names not in self._codes:
            for name in set(self.parameters) - {*names, None}:
                raise unknown("parameter for this system's kernels,", name, names)
            codes = [names.index(name) if name in names else -1 for name in self.parameters]
            self._codes[names] = np.array(codes, dtype=np.int64)
        return self._codes[names]


@dataclass(frozen=True, kw_only=True)
class Hints:
    """What the automatic settings and the guards should know about a system's implementation."""

    compiled: bool = False  # `advance_segment` spends no time in Python on each step
    scratch: float = 1.0  # work memory, in copies of a segment's blocks
    precision: float = 2e-16  # relative error of the tangents
    rows: int | None = None  # m, so that a run too large is refused before any state is made


class System:
    """A map, or a time-stepped flow, with its derivatives. Subclass it and set the attributes.

    This rank owns m consecutive rows. `x` and `v` have shape (m,) and a block `e` has shape (m, k),
    float64, C order. Operators are collective, return their result and leave their arguments alone.
    They may return a buffer that they reuse, or a view of an argument.
    """

    parameters: dict[str, float]
    objectives: Sequence[str]
    comm: Any = None
    dt: float | None = None
    weights: Array | None = None
    parameter: str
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
        """(m,): df/dparameter, for the one named by `self.parameter`."""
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

    @placeholder
    def advance_segment(self, segment: Segment) -> None:
        """Advance a whole segment in place. Optional: the default loops over the operators."""
        from sparsefr.stepping.guard import Guard
        from sparsefr.stepping.operator_loop import advance_by_operators

        advance_by_operators(Guard(self), segment)
