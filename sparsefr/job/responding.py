"""From a request to a Result: which estimators run, on which orbits, and what is stored."""

from dataclasses import replace
from typing import Any

from sparsefr.errors import RunError
from sparsefr.estimators.base import refuse_to_shorten
from sparsefr.estimators.methods import estimator_for
from sparsefr.job.job import Job, Outcome
from sparsefr.parallel.group import Team
from sparsefr.request import Request
from sparsefr.result import Result
from sparsefr.statistics.analysis import analyse
from sparsefr.statistics.series import Series
from sparsefr.statistics.tolerance import note_tolerance
from sparsefr.stepping import contract
from sparsefr.stepping.stepper import Stepper
from sparsefr.storage import files, results
from sparsefr.storage.folder import member_name
from sparsefr.storage.state_files import own_rows
from sparsefr.system import System


class Question:
    """A request, checked against its system. Collective."""

    def __init__(self, system: System, team: Team, request: Request, initial_state: Any) -> None:
        self.system, self.team, self.request = system, team, request
        self._initial_state = initial_state
        self.kind = estimator_for(request.method)
        self.operators = self.kind.operators(system, request)
        contract.require_operators(system, self.operators)
        self.stepper = self._make_stepper(team.place)

    def _make_stepper(self, member: int) -> Stepper:
        stepper = Stepper(self.system, self.team.group, self.request.seed, member)
        given = self._initial_state
        stepper.start_from(None if given is None else own_rows(stepper, given))
        return stepper

    def stepper_of(self, member: int) -> Stepper:
        return self.stepper if member == self.team.place else self._make_stepper(member)

    def settings(self) -> dict[str, Any]:
        start = None if self._initial_state is None else "given"
        return {**self.request.fixed_settings(), "initial_state": start}


def respond(job: Job, question: Question, says_if_stored: bool = True) -> Result:
    request, world = question.request, job.team.world
    if (stored := _stored_result(job, request)) is not None:
        if says_if_stored:
            job.say(f"The run in {job.folder} has finished already. This is its stored result.")
        return stored

    def one_orbit(alone: Job, member: int) -> Outcome:
        estimator = question.kind(question.stepper_of(member), request)
        return alone.within(member_name(member, request.ensemble)).drive(estimator)

    mine = job.share(request.ensemble, one_orbit)
    series = {member: Series.of(outcome.record) for member, outcome in mine.items()}
    everyones, result = job.collect(series), None
    with world.agreed():
        if world.rank == 0:
            result = analyse(everyones)
            result.timing, result.settings["asked"] = mine[0].timing, request.lengths()
            note_tolerance(result, request.tolerance, "--segments")
            if job.folder is not None:
                results.save_result(job.folder, result)
    return _on_every_rank(job, result, tuple(series.values()))


def _on_every_rank(job: Job, result: Result | None, at_hand: tuple[Series, ...]) -> Result:
    """The numbers are sent. The series are large, so the other ranks keep those that they have."""
    shared = job.team.world.broadcast(result and replace(result, series=at_hand[:0]))
    assert shared is not None
    return result or replace(shared, series=at_hand)


def _stored_result(job: Job, request: Request) -> Result | None:
    """The folder's result, if it is whole, and the request asks for no more than it did."""
    folder, world, result = job.folder, job.team.world, None
    if folder is None:
        return None
    with world.agreed():
        if world.rank == 0 and results.is_finished(folder):
            try:
                result = results.read_result(folder)
            except files.DAMAGE:
                job.warn(f"The result in {folder} is damaged. Restoring it.")
            if result and not _is_enough(result.settings, request):
                result = None
    if not world.broadcast(result is not None):
        return None
    at_hand: tuple[Series, ...] = ()
    with world.agreed():
        if world.rank:
            members = range(job.team.place, request.ensemble, job.team.groups)
            homes = [folder / member_name(member, request.ensemble) for member in members]
            try:
                at_hand = tuple(map(results.read_series, homes))
            except files.DAMAGE as error:
                raise RunError(f"Rank {world.rank} cannot read {folder}: {error}.") from None
    return _on_every_rank(job, result, at_hand)


def _is_enough(settings: dict[str, Any], request: Request) -> bool:
    asked = settings.get("asked", {})
    if asked == request.lengths():
        return True
    refuse_to_shorten("segments", settings["segments"], request.segments)
    is_longer = (request.segments or 0) > settings["segments"]
    return not is_longer and request.tolerance is None
