"""Whether a system has the operators that are needed, and whether its attributes make sense."""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.components import Field
from sparsefr.errors import UsageError, unknown
from sparsefr.parallel.layout import Numbers
from sparsefr.stepping.abilities import Abilities, abilities_of, transpose_of
from sparsefr.stepping.extended import extended
from sparsefr.stepping.system import System

TO_DIFFERENCES = 'Differences serve it as it is: run or sweep with method="auto", and no mode.'
FIRST_ORDER = ("apply_jacobian", "perturbation", "apply_gradient")
SECOND_ORDER = ("apply_hessian", "apply_dX")
_BY_STATE = {
    transpose_of(name): name for name in ("apply_jacobian", "apply_gradient", "apply_hessian")
}
_BY_PARAMETER = {transpose_of(name): name for name in ("perturbation", "apply_dX")}
MOST_LISTED = 4096  # entries of an array that are written out in JSON, and can be taken one by one


def require_operators(system: System, names: Sequence[str]) -> Abilities:
    """Prepare an adapter for these operators, and return what the system can do after that."""
    if "apply_jacobian_transpose" in names:
        extended(system).prepare_adjoint()
    abilities = abilities_of(system)
    missing = [name for name in names if not _can_serve(system, abilities, name)]
    if not missing:
        if "apply_jacobian" in names:
            extended(system).prepare_tangents()
        return abilities
    cure = "Define it" if len(missing) == 1 else "Define them"
    if set(missing) <= {*SECOND_ORDER, *map(transpose_of, SECOND_ORDER), "apply_velocity_jacobian"}:
        cure += ', use method="shadowing"'
    if set(missing) & {*_BY_STATE, *_BY_PARAMETER}:
        cure += " beside the forward operator for the adjoint, or leave the mode out"
    elif not {"step", "observe", "initial_state"} & set(missing):
        cure += ", or let sparsefr.adapters.from_callbacks fill in by differences"
    listed = ", ".join(abilities.written_as[name] for name in missing)
    raise UsageError(f"{type(system).__name__} has no {listed}. {cure}.")


def _can_serve(system: System, abilities: Abilities, name: str) -> bool:
    if name in _BY_STATE:
        return _BY_STATE[name] in abilities.transposed
    if name in _BY_PARAMETER:
        forward = _BY_PARAMETER[name]  # which serves, entry by entry, where none are split
        by_entries = abilities.has(forward) and not system.parameter_parts
        return forward in abilities.transposed or by_entries
    is_in_segments = name in ("observe", *FIRST_ORDER, *SECOND_ORDER)
    has_kernels = abilities.has_own_segments and not abilities.is_derived("advance_segment")
    return abilities.has(name) or (is_in_segments and has_kernels)


def whole_shape(system: System, name: str) -> tuple[int, ...]:
    parts = system.parameter_parts or {}
    return tuple(parts[name][0]) if name in parts else np.shape(system.parameters[name])


def is_held_in_parts(system: System, name: str) -> bool:
    """Whether `parameters` has only this rank's entries of an array."""
    return np.shape(system.parameters[name]) != whole_shape(system, name)


def is_listed(system: System, name: str) -> bool:
    return not is_held_in_parts(system, name) and np.size(system.parameters[name]) <= MOST_LISTED


def require_system(system: object) -> None:
    if not isinstance(system, System):
        is_class = isinstance(system, type) and issubclass(system, System)
        cure = "Call the class to make one" if is_class else "Subclass sparsefr.System"
        raise UsageError(f"Expected a sparsefr.System, not {system!r}. {cure}.")


def validate_attributes(system: System) -> None:
    owner = type(system).__name__
    parameters = getattr(system, "parameters", None)
    if not isinstance(parameters, Mapping) or not all(isinstance(n, str) for n in parameters):
        raise UsageError(f"{owner}.parameters must be a dict from names to numbers.")
    for name, value in parameters.items():
        is_array = hasattr(value, "shape") and value.dtype.kind in "fiu"
        is_array = is_array and (value.size > 0 or name in (system.parameter_parts or ()))
        is_real = isinstance(value, Real) or is_array
        if not (is_real and np.isfinite(np.asarray(value, float)).all()):
            raise UsageError(
                f"Parameter {name!r} must be a finite number, or a NumPy array of them, not "
                f"{value!r}."
            )
    for name in parameters:
        array, bracket, _ = name.rpartition("[")
        if bracket and name.endswith("]") and np.ndim(parameters.get(array, 0)):
            raise UsageError(
                f"The parameter {name!r} is named like an entry of the array {array!r}. Rename it."
            )
    # A property may run the user's code, whose own AttributeError must not be swallowed.
    is_computed = hasattr(getattr(type(system), "objectives", None), "__get__")
    objectives = system.objectives if is_computed else getattr(system, "objectives", None)
    if (
        isinstance(objectives, str)
        or not objectives
        or not all(isinstance(name, str) for name in objectives)
        or len(set(objectives)) < len(objectives)
    ):
        raise UsageError(f"{owner}.objectives must be a list of distinct names, such as ['drag'].")
    if system.dt is not None and not (isinstance(system.dt, Real) and 0 < system.dt < math.inf):
        raise UsageError(f"dt must be a positive number, or None for a map, not {system.dt!r}.")
    require_operators(system, ("initial_state", "step", "observe"))


def chosen_parameters(system: System, names: str | Iterable[str] | None) -> tuple[str, ...]:
    if names is None:
        names = list(system.parameters)
    if not isinstance(names, Iterable):
        raise UsageError(f"parameters must be the names to differentiate by, not {names!r}.")
    chosen = (names,) if isinstance(names, str) else tuple(dict.fromkeys(names))
    if not chosen:
        raise UsageError("There is no parameter to differentiate by. Name at least one.")
    for name in chosen:
        if name not in system.parameters:
            raise unknown("parameter", name, system.parameters)
    return chosen


@contextmanager
def parameters_at(system: System, values: Mapping[str, Any]) -> Iterator[None]:
    """Set these parameters for a while, in the system and in the dict that it was made from."""
    homes = [system.parameters]
    if isinstance(given := extended(system).given_parameters, dict):
        homes.append(given)
    before = [{name: home[name] for name in values if name in home} for home in homes]
    for home, kept in zip(homes, before, strict=True):
        home.update({name: values[name] for name in kept})
    try:
        yield
    finally:
        for home, kept in zip(homes, before, strict=True):
            home.update(kept)


def root_weights(system: System, rows: int) -> Array | None:
    if system.weights is None:
        return None
    weights = np.asarray(system.weights, dtype=float)
    if weights.shape != (rows,):
        raise UsageError(f"weights has shape {weights.shape}; it needs one a row, ({rows},).")
    if not (np.isfinite(weights) & (weights > 0)).all():
        raise UsageError("weights must all be positive and finite, as cell volumes are.")
    return np.sqrt(weights)


def row_numbers(system: System, rows: int, total: int) -> Numbers | None:
    if system.row_numbers is None:
        return None
    numbers = np.asarray(system.row_numbers)
    is_whole = numbers.shape == (rows,) and (numbers.dtype.kind in "iu" or rows == 0)
    if not (is_whole and ((numbers >= 0) & (numbers < total)).all()):
        raise UsageError(
            f"row_numbers must give each of this rank's {rows} rows its place in the whole state, "
            f"as a whole number from 0 to {total - 1}."
        )
    return numbers.astype(np.int64)


def fields_of(system: System, unknowns: int) -> list[Field]:
    """The named arrays in the whole state. If nothing is known of them, it is one array."""
    given = (system.field_shapes or {}).items()
    shapes = {str(name): np.atleast_1d(shape).astype(int).tolist() for name, shape in given}
    if (count := sum(map(math.prod, shapes.values()))) == unknowns:
        return [Field(n, shapes[n], place.start) for n, place in components.slices(shapes).items()]
    if shapes:
        text = f"field_shapes is ignored: it has {count} numbers, and the whole state {unknowns}."
        warnings.warn(text, RuntimeWarning, stacklevel=1)
    return extended(system).fields() or [Field("state", [unknowns], 0)]


def with_state(system: System) -> System:
    """The form of a system that tangents can be taken of, where its own x only names a restart."""
    if extended(system).identity is None:
        return system
    if not (system := extended(system).with_state()).segment_hints.has_state:
        raise UsageError(
            f"Tangents need the solver's state, which this system keeps to itself. {TO_DIFFERENCES}"
        )
    return system
