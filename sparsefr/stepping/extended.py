"""What an adapter can tell the engine about its solver, beyond what any System does."""

import math
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sparsefr.arrays import Array
from sparsefr.components import Field
from sparsefr.errors import UsageError
from sparsefr.parallel.group import Group
from sparsefr.stepping.markers import placeholder
from sparsefr.stepping.system import System
from sparsefr.stepping.traced import Traced


class Counters(NamedTuple):
    """Masks of the rows of x that hold whole numbers: counters, random keys or a clock."""

    rows: Any  # all of them. They are never nudged, and are zero in every tangent
    keys: Any  # those that seed the solver's noise, which each orbit draws anew


class Extended(System):
    """Each hook has a default, which is what holds for a user's own System."""

    is_driven = False  # see `Abilities`
    assumed_cost: float | None = None  # of a step that is not to be timed; see `orbit/budget.py`
    is_a_program = False  # each segment restarts it from files, which `checks/restarts.py` tests
    may_restart = True  # in differences, even if that test fails
    takes_tangents_from_steps = False  # by differences, since it has no Jacobian
    given_parameters: Any = None  # the user's own dict, which their functions may still be reading

    @placeholder
    def counters(self, rows: int) -> Counters:
        """Which of this rank's `rows` hold whole numbers."""
        return Counters(*np.broadcast_to(False, (2, rows)))

    @placeholder
    def difference(self, a: Array, b: Array) -> Array:
        """a - b for two states, the short way round in coordinates that wrap."""
        return a - b

    @placeholder
    def state_from(self, given: Any) -> Array:
        """This rank's rows of x, from a state in the solver's own form."""
        with suppress(ValueError, TypeError):
            if (x := np.array(given)).dtype.kind in "fiub":
                return x.astype(float)
        raise UsageError("initial_state must be a file's path, or an array of real numbers.")

    @placeholder
    def fields(self) -> list[Field]:
        """The named arrays in the whole state, if they are known."""
        return []

    @placeholder
    def prepare_tangents(self) -> None:
        """Measure the solver before its tangents are used. Raise a UsageError if it has none."""

    @placeholder
    def prepare_adjoint(self) -> None:
        """The same for its transposes."""

    @placeholder
    def traced(self) -> Traced:
        """What runs on a device. Raise a UsageError with the cause and the cure if nothing can."""
        raise UsageError(
            "JAX must be able to trace its step, so write it with from_equations or from_jax."
        )

    @placeholder
    def shortcuts(self, mode: str | None) -> list[str]:
        """What the user could add to cut the cost of this mode. None stands for differences."""
        return []

    # These are for a rule on a grid.

    is_on_a_grid = False  # x has all the fields at one point after another
    has_kinks = False  # it chooses between formulas by the state or by a parameter

    @placeholder
    def state_from_fields(self, given: Mapping[str, Any], rng: np.random.Generator) -> Array:
        """This rank's rows of x, from a start for each field."""
        raise NotImplementedError

    @placeholder
    def require_balance(self, x: Array, labels: Sequence[str]) -> None:
        """Refuse a constraint that has no solution near x, as these parameters move. Collective."""

    @placeholder
    def as_shown(self, x: Array) -> Array:
        """x for a file, with the values in it that walls hold. Collective."""
        return x

    @placeholder
    def longest_step(self, x: Array) -> float:
        """The longest dt at which the scheme is stable near x. Collective."""
        return math.inf

    # The rest is for a solver that keeps its state outside the engine, in files or live objects.

    # If this is set, a run folder knows the system by it, and does not try its operators.
    identity: Mapping[str, object] | None = None

    @placeholder
    def require_fit_folder(self, folder: Path) -> None:
        """Raise a UsageError if a run folder must not be made there."""

    @placeholder
    def working_in(self, folder: Path | None, world: Group) -> AbstractContextManager[None]:
        """For the length of a job, keep whatever a resumed run needs in this folder. Collective."""
        return nullcontext()

    @placeholder
    def checkpoint(self) -> None:
        """The engine is about to save x, so save whatever that names. Collective."""

    @placeholder
    def hides_a_clock(self) -> bool:
        """Whether the solver may depend on a time that x does not show. Collective."""
        return False

    @placeholder
    def with_state(self) -> System:
        """The same system with its solver's state as x, which the tangent methods need."""
        return self


_DEFAULTS = Extended()


def extended(system: System) -> Extended:
    """The system's own hooks if it has any, and otherwise the defaults."""
    return system if isinstance(system, Extended) else _DEFAULTS
