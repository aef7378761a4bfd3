"""From a request to a Result: which estimators run, on which orbits, and what is stored."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial

from sparsefr.errors import RunError
from sparsefr.estimators.adjoint.estimator import Adjoint
from sparsefr.estimators.adjoint.gradients import without_samples
from sparsefr.estimators.answer import answer, note_precision
from sparsefr.estimators.base import refuse_to_shorten
from sparsefr.estimators.differences.confirmation import InChaos, WithoutNoise, steps_in_chaos
from sparsefr.estimators.differences.estimator import Differences
from sparsefr.estimators.differences.preparation import FastRun
from sparsefr.estimators.fast.analysis import lasting_reasons
from sparsefr.estimators.fast.confirming import confirm
from sparsefr.estimators.fast.estimator import FastResponse
from sparsefr.estimators.fast.series import Series
from sparsefr.estimators.request import Request
from sparsefr.estimators.result import Result
from sparsefr.estimators.tolerance import note_tolerance
from sparsefr.job import results
from sparsefr.job.gradients import AdjointGradient, Gradient
from sparsefr.job.guiding import guided
from sparsefr.job.job import Job, Outcome
from sparsefr.job.question import Question
from sparsefr.orbit.budget import in_solver_steps
from sparsefr.orbit.spinup import Start
from sparsefr.statistics.findings import RELIABLE
from sparsefr.statistics.summary import DIFFERENCES, Summary
from sparsefr.stepping.contract import is_held_in_parts
from sparsefr.storage import files
from sparsefr.storage.folder import member_name

# How closely a difference must confirm a tangent; and where taking over would cost too much.
_CONFIRMED_TO, _TOLERATED = 3e-4, 0.01


def respond(job: Job, question: Question, says_if_stored: bool = True) -> Result:
    request, world = question.request, job.team.world
    if (stored := _stored_result(job, question)) is not None:
        if says_if_stored:
            job.say_result_is_stored()
        return stored

    fast = _fast_response(job, question) if question.kind else _Fast()
    result, gradient, timing = fast.result, fast.gradient, fast.timing
    obstacles = [question.obstacle] if question.obstacle else []
    if request.takes_differences and (fast.reasons or not question.kind):
        # A run goes on in the way that it began, which an earlier release may have chosen.
        has_begun = job.folder is not None and (job.folder / DIFFERENCES).exists()
        is_guided = question.is_guided and not (question.is_listed and world.broadcast(has_begun))
        if (reasons := fast.reasons or obstacles) and job.shows_progress:
            job.say(f"Turning to {'guided ' * is_guided}differences. {reasons[0]}")
        if is_guided and (found := guided(job, question, fast.start, reasons)):
            tangent, fast.at_hand = result, ()
            result, gradient, timing = found
            if result is not None and tangent is not None:
                result.lyapunov, result.lyapunov_error = tangent.lyapunov, tangent.lyapunov_error
        else:
            planned = world.broadcast(_extent(result, request, is_planned=True))
            kind = partial(Differences, fast=planned._replace(start=fast.start))
            record, timing = _run_differences(job.within(DIFFERENCES), question, kind, request)
            result = None if world.rank else answer(fast.series, [record], obstacles=obstacles)
    if gradient:
        result = gradient.summarised(result)
        if job.folder is not None:
            gradient.save(job.folder)
    timing = job.ledger.account.timing(timing.get("seconds_per_step"), world)
    with world.agreed():
        if result is not None:
            result.timing = timing
            result.about.asked = request.lengths()
            note_tolerance(result, request.tolerance)
            note_precision(result)
            if job.folder is not None:
                results.save_result(job.folder, result)
    result = _on_every_rank(job, result, fast.at_hand)
    if gradient:
        gradient.hand_out(result)
    return result


@dataclass
class _Fast:
    """What the fast response gave, if it was tried."""

    result: Result | None = None  # on rank 0
    series: Sequence[Series] = ()  # every orbit's, on rank 0
    at_hand: tuple[Series, ...] = ()  # those of this rank's group
    reasons: Sequence[str] = ()  # that the result will never hold
    timing: dict[str, float] = field(default_factory=dict)
    gradient: Gradient | None = None  # an adjoint's
    start: Start | None = None  # from which differences can go on


def _fast_response(job: Job, question: Question) -> _Fast:
    request, world, estimators = question.by_entry(), job.team.world, dict[int, FastResponse]()

    def one_orbit(alone: Job, member: int) -> Outcome:
        assert question.kind is not None
        kind, may_give_up = question.kind, request.takes_differences
        estimator = job.made(lambda: kind(question.stepper_of(member), request, may_give_up))
        estimators[member] = estimator
        return alone.within(member_name(member, request.ensemble)).drive(estimator)

    mine = job.share(request.ensemble, one_orbit)
    adjoints = {member: each for member, each in estimators.items() if isinstance(each, Adjoint)}
    start = estimators[0].spare_start() if question.has_one_stepper() else None
    estimators.clear()  # with their blocks
    series = {member: Series.of(outcome.record) for member, outcome in mine.items()}
    everyones, result, reasons = job.collect(series), None, list[str]()
    with world.agreed():
        if world.rank == 0:
            result, reasons = lasting_reasons(everyones)
    gradient = AdjointGradient(job, adjoints, result, everyones) if adjoints else None
    if world.broadcast(result is not None and result.verdict == RELIABLE):
        _confirm(job, question, result, everyones, gradient, start)
        if result is not None:
            result, reasons = lasting_reasons(everyones)
    result, timing = result and without_samples(result), next(iter(mine.values())).timing
    return _Fast(
        result, everyones, (*series.values(),), world.broadcast(reasons), timing, gradient, start
    )


def _confirm(
    job: Job,
    question: Question,
    result: Result | None,
    series: list[Series],
    gradient: AdjointGradient | None,
    start: Start | None,
) -> None:
    """Test the answer by plain differences, and note the outcome in the series' settings."""
    world = job.team.world
    allowed = _CONFIRMED_TO if question.request.takes_differences and not gradient else _TOLERATED
    is_chaotic = world.broadcast(bool(series and series[0].about.unstable_dim))
    fast = world.broadcast(_extent(result, question.request, not is_chaotic))
    kind = partial(InChaos if is_chaotic else WithoutNoise, fast=fast._replace(start=start))
    tolerance = None if is_chaotic else _CONFIRMED_TO
    if gradient:
        return gradient.confirm(question, kind, series, allowed, tolerance)
    brief = replace(question.request, tolerance=tolerance, steps=None)
    name = f"confirmation-{steps_in_chaos(fast)}" if is_chaotic else "confirmation"
    outcome = _run_differences(job.within(name), question, kind, brief)
    if result is not None:
        confirm(result, series, outcome.record, allowed)


def _run_differences(
    job: Job, question: Question, kind: Callable[..., Differences], request: Request
) -> Outcome:
    with ExitStack() as stack:
        stepper, team = job.made(lambda: stack.enter_context(question.for_differences()))
        return replace(job, team=team).drive(job.made(partial(kind, stepper, request, team)))


def _extent(tangent: Result | None, request: Request, is_planned: bool) -> FastRun:
    """Of the fast response as it ran, or as it would have run to its end."""
    if tangent is None:
        return FastRun()
    about = tangent.series[0].about
    steps = (about.planned_segments if is_planned else about.segments) * about.segment_steps
    cost = in_solver_steps(steps * request.ensemble, about.columns + len(about.wrt))
    return FastRun(cost, about.segments * about.segment_steps * (tangent.verdict == RELIABLE))


def _on_every_rank(job: Job, result: Result | None, at_hand: tuple[Series, ...]) -> Result:
    """Send rank 0's result to all. The series are large, so the others keep their own."""
    shared = job.team.world.broadcast(result and replace(result, series=()))
    assert shared is not None
    return result or replace(shared, series=at_hand)


def _stored_result(job: Job, question: Question) -> Result | None:
    """The folder's result, if it is whole, and the request asks for no more than it did."""
    folder, world, request, result = job.folder, job.team.world, question.request, None
    if folder is None:
        return None
    with world.agreed():
        if world.rank == 0 and results.is_finished(folder):
            try:
                result = results.read_result(folder)
                if result.about.norms:
                    results.gradient_table(folder)
            except files.DAMAGE:
                result = None
                job.warn(f"The result in {folder} is damaged. Restoring it.")
            if result and not _is_enough(result.about, request):
                result = None
    if not world.broadcast(result is not None):
        return None
    at_hand: tuple[Series, ...] = ()
    has_series = world.broadcast(bool(result and result.series))
    with world.agreed():
        if world.rank:
            members = range(job.team.place, request.ensemble * has_series, job.team.groups)
            homes = [folder / member_name(member, request.ensemble) for member in members]
            try:
                at_hand = tuple(map(results.read_series, homes))
            except files.DAMAGE as error:
                raise RunError(f"Rank {world.rank} cannot read {folder}: {error}.") from None
    result, system = _on_every_rank(job, result, at_hand), question.system
    parts = (system.parameter_parts or {}).items()
    in_parts = {n: own for n, (_, own) in parts if is_held_in_parts(system, n)}
    results.add_gradients(folder, result, in_parts)
    return result


def _is_enough(about: Summary, request: Request) -> bool:
    if about.asked == request.lengths():
        return True
    segments = about.fast.segments if about.fast else 0
    refuse_to_shorten("segments", segments, request.segments)
    is_longer = (request.segments or 0) > segments
    if about.differences:
        refuse_to_shorten("steps", about.differences.steps, request.steps)
        is_longer |= request.steps is not None
    return not is_longer and request.tolerance is None
