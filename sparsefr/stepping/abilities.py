"""What a system can do: one record, and the one function that finds it out by reflection."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

_OUTSIDE_SEGMENTS = {"initial_state", "project_tangents", "advance_segment"}


@dataclass(frozen=True, kw_only=True)
class Abilities:
    """A stepper holds one. It goes out of date only when `prepare_adjoint` adds an operator."""

    operators: frozenset[str]
    """The methods of `System` that it has, and not just as a placeholder or set to None."""

    transposed: frozenset[str]
    """The operators whose transposes may be used. An inherited transpose is not that of an
    operator which a subclass has replaced."""

    written_as: Mapping[str, str]
    """For each operator, the method that the author writes: `rhs` for a RungeKutta's `step`."""

    has_own_segments: bool
    """`advance_segment` stands in for the loop over the operators. It does not once a subclass or
    the instance has replaced one of its methods: it would go on computing the parent's system."""

    inherits_kernels: bool
    """Those segments were written for a parent class, so they are tried before they are trusted."""

    is_adapter: bool
    """It is an `Extended`, whose solver may turn out to be unfit for tangents."""

    is_driven: bool
    """It depends on time, and the very last row of x counts the steps."""

    is_autonomous_flow: bool
    """A shift in time leads to another orbit, so there is a neutral direction."""

    def has(self, *operators: str) -> bool:
        return self.operators.issuperset(operators)

    def is_derived(self, operator: str) -> bool:
        """Whether the engine makes it from another method, as it does for a RungeKutta."""
        return self.written_as[operator] != operator


def transpose_of(operator: str) -> str:
    return "objective_gradient" if operator == "apply_gradient" else f"{operator}_transpose"


def abilities_of(system: Any) -> Abilities:
    classes = type(system).__mro__
    homes = [vars(system), *map(vars, classes)]

    def depth(name: str) -> int:
        """0 for a method of the instance, 1 for one of its class, and so on upwards."""
        return next(level for level, home in enumerate(homes) if name in home)

    # The contract is whatever a base class has left for its subclasses to write.
    names = {
        name
        for home in homes[1:]
        for name, member in home.items()
        if inspect.isfunction(member) and _is_placeholder(member)
    }
    written_as = {name: getattr(getattr(system, name), "made_from", name) for name in names}
    methods = {name: getattr(system, written_as[name]) for name in names}
    operators = {n for n, m in methods.items() if m is not None and not _is_placeholder(m)}
    transposed = {
        name
        for name in names
        if transpose_of(name) in operators
        and depth(written_as[transpose_of(name)]) <= depth(written_as[name])
    }

    segments_depth = depth("advance_segment")
    has_own_segments = "advance_segment" in operators
    if has_own_segments and segments_depth > 0 and "apply_jacobian" in operators:
        has_own_segments = _keeps_methods_of(classes[segments_depth - 1], system)
    is_inherited = segments_depth > 1 and written_as["advance_segment"] == "advance_segment"

    # Only an adapter is asked, since a user's own class may mean something else by `is_driven`.
    is_adapter = "prepare_tangents" in names
    is_driven = is_adapter and system.is_driven
    return Abilities(
        operators=frozenset(operators),
        transposed=frozenset(transposed),
        written_as=written_as,
        has_own_segments=has_own_segments,
        inherits_kernels=is_inherited and not is_adapter,
        is_adapter=is_adapter,
        is_driven=is_driven,
        is_autonomous_flow=system.dt is not None and not is_driven,
    )


def _is_placeholder(method: object) -> bool:
    return getattr(method, "is_placeholder", False)


def _keeps_methods_of(author: type, system: object) -> bool:
    """Whether every method that the author's segments stand in for is still the author's."""
    for name, original in inspect.getmembers(author, inspect.isfunction):
        if name.startswith("__") or name in _OUTSIDE_SEGMENTS or _is_placeholder(original):
            continue
        present = getattr(system, name)
        if getattr(present, "__func__", present) is not original:
            return False
    return True
