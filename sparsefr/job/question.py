"""A request, checked against its system, and the estimators that will answer it."""

from dataclasses import replace
from typing import Any, NamedTuple

from sparsefr import components
from sparsefr.errors import UsageError, unknown
from sparsefr.estimators.tangent.attempt import Attempt
from sparsefr.estimators.tangent.estimator import Covariance, FastResponse, Shadowing
from sparsefr.parallel.group import Group, Team
from sparsefr.request import Request
from sparsefr.stepping import contract
from sparsefr.stepping.stepper import Stepper
from sparsefr.storage.state_files import own_rows
from sparsefr.system import System

SERIAL_COPY = "_sparsefr_serial_copy"  # the attribute in which the command line leaves a factory
_SMALL = 20_000  # unknowns, below which whole orbits use ranks better than parts of one do


class Method(NamedTuple):
    fast_response: type[Covariance] | None
    takes_differences: bool


METHODS = {
    "auto": Method(Attempt, True),
    "differences": Method(None, True),
    **{kind.name: Method(kind, False) for kind in (Covariance, FastResponse, Shadowing)},
}


class Question:
    """Collective."""

    def __init__(self, system: System, team: Team, request: Request, initial_state: Any) -> None:
        if request.method not in METHODS:
            raise unknown("method", request.method, METHODS)
        self.kind, self.takes_differences = METHODS[request.method]
        if not self.takes_differences and (request.steps or request.ranges):
            raise UsageError(
                f'steps and ranges are for differences, which method="{request.method}" does not '
                "take. Leave them out, and set the length with segments."
            )
        request.check_ranges(system.parameters)
        # Without a fast response there is no ensemble, only groups that share the orbits.
        self.request = request if self.kind else replace(request, ensemble=1)
        self.system, self.team, self._initial_state = system, team, initial_state
        self.operators = self.kind.operators(system, request) if self.kind else []
        self.obstacle = ""  # to the fast response, known before it is tried
        try:
            contract.require_operators(system, self.operators)
        except UsageError as error:
            if not self.takes_differences or isinstance(error, KeyError):
                raise
            self.kind, self.operators, self.obstacle = None, [], str(error)
        self._member = team.place if self.kind else 0
        self.stepper = self._make_stepper(system, team.group, self._member)
        if self.kind:
            self.stepper.require_own_x_unused()

    def _make_stepper(self, system: System, group: Group, member: int) -> Stepper:
        stepper, given = Stepper(system, group, self.request.seed, member), self._initial_state
        stepper.start_from(None if given is None else own_rows(stepper, given))
        return stepper

    def stepper_of(self, member: int) -> Stepper:
        if member == self._member:
            return self.stepper
        return self._make_stepper(self.system, self.team.group, member)

    def by_entry(self) -> Request:
        """The request with a name for each entry of an array, as the tangents carry them."""
        names = components.labels_of(self.system.parameters, self.request.parameters)
        return replace(self.request, parameters=names)

    def for_differences(self) -> tuple[Stepper, Team]:
        """Each rank takes whole orbits of a small system, if it can have a copy of its own."""
        world, make = self.team.world, getattr(self.system, SERIAL_COPY, None)
        if make is None or self.team.groups == world.size or self.stepper.total_rows > _SMALL:
            return self.stepper_of(0), self.team
        team = Team(world, Group(), world.rank, world.size)
        return self._make_stepper(make(), team.group, 0), team

    def settings(self) -> dict[str, Any]:
        start = None if self._initial_state is None else "given"
        return {**self.request.fixed_settings(), "initial_state": start}
