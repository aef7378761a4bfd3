"""A request, checked against its system, and the estimators that will answer it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import prod
from typing import Any

from sparsefr import components
from sparsefr.checks.shares import require_shares
from sparsefr.device.choosing import device_for, stepper_on
from sparsefr.errors import UsageError
from sparsefr.estimators.adjoint.estimator import Adjoint
from sparsefr.estimators.fast.estimator import FastResponse
from sparsefr.estimators.guided.guide import Guide
from sparsefr.estimators.guided.lines import FEW_ENTRIES
from sparsefr.estimators.request import Request
from sparsefr.estimators.tangent.estimator import Tangent, Windowed
from sparsefr.parallel.group import Group, Team
from sparsefr.statistics.summary import GUIDED
from sparsefr.stepping import contract
from sparsefr.stepping.abilities import abilities_of
from sparsefr.stepping.stepper import Stepper
from sparsefr.stepping.system import System
from sparsefr.storage.state_files import own_rows

SERIAL_COPY = "_sparsefr_serial_copy"  # the attribute in which the command line leaves a factory
# The parameters at which a tangent costs what an adjoint does; and where only the tangent is
# compiled.
_EVEN, _EVEN_IF_SLOWER = 10, 200
_SMALL = 20_000  # unknowns, below which whole orbits use ranks better than parts of one do


_KINDS: dict[str, list[type[FastResponse]]] = {
    "differences": [],
    "guided": [],
    "fast-response": [Windowed],
}


def skips_tangents(system: System, method: str, mode: str | None) -> bool:
    """Whether a run goes straight to differences. It does for a solver that hides its state."""
    hides_state = not system.segment_hints.has_state
    return method == "differences" or (method == "auto" and hides_state and not mode)


def _by_differences(system: System, request: Request) -> Request:
    if request.mode or request.method not in ("auto", "differences"):
        raise UsageError(
            "directions are for differences. Leave out the method and the mode; or leave out the "
            "directions, and multiply the gradient by them."
        )
    for name in request.directions or ():
        if contract.is_held_in_parts(system, name):
            raise UsageError(f"{name} is split over the ranks, and takes no directions.")
    return replace(request, method="differences")


class Question:
    """Collective."""

    def __init__(
        self, system: System, team: Team, request: Request, initial_state: Any, device: str
    ) -> None:
        if not request.takes_differences and (request.steps or request.ranges):
            raise UsageError(
                f'steps and ranges are for differences, which method="{request.method}" does not '
                "take. Leave them out, and set the length with segments."
            )
        request.check_ranges(system.parameters)
        request.check_directions(system.parameters)
        if request.directions:
            request = _by_differences(system, request)
        kinds = []
        if not skips_tangents(system, request.method, request.mode):
            system = contract.with_state(system)
            kinds = _KINDS.get(request.method, [Tangent, Adjoint])
        if initial_state is not None and not system.segment_hints.has_state:
            raise UsageError("This system makes its own start, and takes no initial state.")
        # Without a fast response there is no ensemble, only groups that share the orbits.
        has_orbits = kinds or request.method == GUIDED
        self.request = request if has_orbits else replace(request, ensemble=1)
        self.system, self.team, self._initial_state = system, team, initial_state
        self.device = device_for(device, system, team, request.steps)
        self.count = sum(prod(contract.whole_shape(system, name)) for name in request.parameters)
        by_entry = [name for name in request.parameters if name not in (request.directions or ())]
        self._unlisted = [name for name in by_entry if not contract.is_listed(system, name)]
        self.is_listed = not self._unlisted  # so that differences can take each entry
        self.obstacle = ""  # to the fast response, known before it is tried
        self.passed_over = ""  # why there is no adjoint, where that would have been cheaper
        self.kind = self._choose(kinds)
        self.is_guided = self._is_guided(bool(kinds))  # if it comes to differences
        self.is_adjoint = self.kind is not None and self.kind.mode == "adjoint"
        if self.is_guided and self._unlisted and not self.is_adjoint:
            self.kind, self.obstacle = None, self.passed_over
        signed = Guide if request.method == GUIDED else self.kind
        self.operators = signed.operators(system, request) if signed else []
        if self.is_adjoint or self.is_guided:
            self._require_like_groups()
        elif self._unlisted:
            raise UsageError(
                f"{self._unlisted[0]} has over {contract.MOST_LISTED:,} entries, or is split over "
                f"the ranks, so only the adjoint can differentiate by it. {self.obstacle}".strip()
            )
        self._member = team.place if self.kind or self.is_guided else 0
        self.stepper = self._make_stepper(system, team.group, self._member)
        with team.world.agreed():
            require_shares(self.stepper)
        if self.kind or self.is_guided:
            self.stepper.require_own_x_unused()

    def _choose(self, kinds: list[type[FastResponse]]) -> type[FastResponse] | None:
        """The cheapest form of the fast response that the system has operators for."""
        system, request, refusals = self.system, self.request, list[UsageError]()
        kinds = kinds[:: -1 if self._is_adjoint_cheaper() else 1]
        offered = [kind for kind in kinds if request.mode in (None, kind.mode)]
        if request.mode and not offered and (request.method, request.mode) != (GUIDED, "adjoint"):
            raise UsageError(
                f'method="{request.method}" has no {request.mode} mode. Leave one out.'
            )
        for kind in offered:
            operators = kind.operators(system, request)
            try:
                contract.require_operators(system, operators)
            except UsageError as error:
                if isinstance(error, KeyError):
                    raise
                refusals.append(error)
                if kind is Adjoint and self._is_adjoint_cheaper():
                    self.passed_over = str(error)
            else:
                return kind
        if refusals and (request.mode or not request.takes_differences):
            raise refusals[0]
        self.obstacle = str(refusals[0]) if refusals else ""
        return None

    def _is_guided(self, has_tangents: bool) -> bool:
        """An adjoint guides the differences if there are many entries, and it takes all at once."""
        system, request = self.system, self.request
        if request.method == GUIDED:
            contract.require_operators(system, Guide.operators(system, request))
            return True
        wants_adjoint = request.mode == "adjoint" or (
            not request.mode and self._is_adjoint_cheaper()
        )
        is_many = self.count > FEW_ENTRIES or self._unlisted
        if not (request.method == "auto" and has_tangents and wants_adjoint and is_many):
            return False
        try:
            abilities = contract.require_operators(system, Guide.operators(system, request))
        except UsageError:
            return False
        return "perturbation" in abilities.transposed or bool(self._unlisted)

    def _is_adjoint_cheaper(self) -> bool:
        system = self.system
        is_slower = system.segment_hints.compiled and not abilities_of(system).has(
            "reverse_segment"
        )
        even = (_EVEN_IF_SLOWER if is_slower else _EVEN) + len(system.objectives)
        return bool(self._unlisted) or self.count > even

    def _require_like_groups(self) -> None:
        """An ensemble's gradients are pooled rank by rank, so its groups must be of one size."""
        sizes = set(self.team.world.gather_everywhere(self.team.group.size))
        if len(sizes) > 1 and self.team.world.any(bool(self.system.parameter_parts)):
            raise UsageError(
                "An ensemble of adjoints with a parameter on the grid needs groups of one size. "
                "Use a number of ranks that --ensemble divides."
            )

    def stepper_for(self, system: System) -> Stepper:
        """A stepper for another view of the system. Every group starts it from the same state."""
        return self._make_stepper(system, self.team.group, 0)

    def _make_stepper(self, system: System, group: Group, member: int) -> Stepper:
        stepper = stepper_on(self.device, system, group, self.request.seed, member)
        if self._initial_state is not None:
            stepper.start_from(own_rows(stepper, self._initial_state))
        return stepper

    def stepper_of(self, member: int) -> Stepper:
        if member == self._member:
            return self.stepper
        return self._make_stepper(self.system, self.team.group, member)

    def by_entry(self) -> Request:
        """The request with a name for each entry of an array, as the tangents carry them."""
        if self.is_adjoint:
            return self.request
        names = components.labels_of(self.system.parameters, self.request.parameters)
        return replace(self.request, parameters=names)

    def _copies_itself(self) -> bool:
        is_split = self.team.groups < self.team.world.size
        return is_split and hasattr(self.system, SERIAL_COPY) and self.stepper.total_rows <= _SMALL

    def has_one_stepper(self) -> bool:
        """Whether differences hold a state as the fast response does, on every rank."""
        return self.team.groups == 1 and not self._copies_itself()

    @contextmanager
    def for_differences(self) -> Iterator[tuple[Stepper, Team]]:
        """Each rank takes whole orbits of a small system, if it can have a copy of its own."""
        if not self._copies_itself():
            yield self.stepper_of(0), self.team
            return
        world, copy = self.team.world, getattr(self.system, SERIAL_COPY)()
        team = Team(world, Group(), world.rank, world.size)
        # A sweep has moved its parameter from the value that a copy is made with.
        values = {name: self.system.parameters[name] for name in self.request.parameters}
        with contract.parameters_at(copy, values):
            yield self._make_stepper(copy, team.group, 0), team

    def settings(self) -> dict[str, Any]:
        start = None if self._initial_state is None else "given"
        return {**self.request.fixed_settings(), "initial_state": start}
