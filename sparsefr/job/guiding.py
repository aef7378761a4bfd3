"""Guided differences as a job: the guide's orbits, the lines that they give, and their slopes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sparsefr.arrays import Array
from sparsefr.estimators.adjoint.gradients import PARTS
from sparsefr.estimators.differences.outcome import from_differences
from sparsefr.estimators.differences.preparation import FastRun
from sparsefr.estimators.guided.guide import Guide, Sweeps
from sparsefr.estimators.guided.lines import Guidance, Lines, line_count
from sparsefr.estimators.guided.measuring import OnLines, guided_result
from sparsefr.estimators.result import Result
from sparsefr.job.along import for_directions, run_along
from sparsefr.job.gradients import Gradient
from sparsefr.job.job import Job
from sparsefr.job.question import Question
from sparsefr.orbit.spinup import Start
from sparsefr.runners.along import Along
from sparsefr.runners.base import Failure
from sparsefr.runners.systems import runner_for
from sparsefr.statistics.summary import GuidedSummary
from sparsefr.storage.folder import GUIDE, LINES, member_name

_JUMPS = (
    "{} jumps, as a threshold does, and no adjoint can see that. So only the random lines bound "
    'the gradient. For smaller errors, smooth the jump, or give directions or method="differences".'
)


class Guided(NamedTuple):
    result: Result | None  # on rank 0, and without the derivatives by arrays
    gradient: Gradient
    timing: dict[str, float]


def guided(
    job: Job, question: Question, start: Start | None, reasons: Sequence[str]
) -> Guided | None:
    """Collective. Returns None if plain differences would do better, and may take over."""
    request, world = question.request, job.team.world
    may_give_up = request.method == "auto" and question.is_listed

    def one_orbit(alone: Job, member: int) -> Guide:
        stepper = job.made(lambda: question.stepper_of(member))
        guide = job.made(lambda: Guide(stepper, request, None if member else start, may_give_up))
        alone.within(GUIDE).within(member_name(member, request.ensemble)).drive(guide)
        return guide

    guides = [*job.share(request.ensemble, one_orbit).values()]
    jumping = world.first(next(filter(None, (guide.state.jumping for guide in guides)), None))
    if jumping and may_give_up:
        return None
    entries, system = guides[0].entries, guides[0].stepper.description()
    lines, summary, kind = job.made(lambda: _handed_over(job, guides, bool(jumping)))
    guides.clear()  # with their blocks

    along = Along(entries, lines.directions, question.stepper, lines.origins)
    inner = for_directions(job.within(LINES), "directions.json", lines.marks)
    record, timing = run_along(inner, question, along, kind, ranges=lines.ranges or None)
    result, slopes = None, dict[str, Array]()
    with world.agreed():
        if world.rank == 0:
            record.about.steps += summary.guide_steps
            measured = from_differences([record], is_brief=True, reasons=reasons)
            slopes = lines.slopes_in(measured)
            result = guided_result(measured, lines, system, {**entries.shapes}, summary)
            result.warnings += [_JUMPS.format(jumping)] * bool(jumping)
    table = np.full((entries.size, len(PARTS), 2, len(system.objectives)), np.nan)
    table[:, PARTS.index("derivative")] = lines.gradient(world.broadcast(slopes))
    gradient = Gradient(job, entries, table)
    gradient.add_numbers(result)
    return Guided(result, gradient, timing)


def _handed_over(
    job: Job, guides: list[Guide], is_blind: bool
) -> tuple[Lines, GuidedSummary, Callable[..., OnLines]]:
    """What the differences need of the guides, which is the same in every group."""
    guide, world = guides[0], job.team.world
    request, start, runner = guide.request, guide.state.start, runner_for(guide.stepper)

    def total(part: Callable[[Guide, Sweeps], Any]) -> Array:
        return world.broadcast(_pooled(job, guides, part))

    def runs(values: dict[str, Any]) -> bool:
        (outcome,) = runner.advance([runner.twin(start.x)], [values], 2)
        return not world.any(isinstance(outcome, Failure))

    sums, windows = _pooled(job, guides, lambda _, own: own.sums), total(lambda _, own: own.windows)
    variances = total(lambda _, own: own.total * own.moments[1]) / total(lambda _, own: [own.total])
    planned, memory = total(lambda _, own: [own.budget, own.memory]) / request.ensemble
    count = line_count(planned / max(len(guide.entries.arrays), 1), memory, len(variances))
    lines = Lines(guide.entries, Guidance(sums, windows, count, is_blind), request, runs)
    reaches = {} if world.broadcast(start.is_at_rest) else lines.reaches(np.sqrt(variances))

    spent, runaways = map(int, total(lambda own, sweeps: [own.spent(), sweeps.runaways]))
    before = FastRun(start=start if job.team.groups == 1 else None)
    spent -= start.steps * bool(before.start)  # differences count it again
    summary = GuidedSummary(
        lines=lines.counts, unguided=lines.unguided, guide_steps=spent, runaways=runaways
    )
    return lines, summary, partial(OnLines, lines, reaches, max(guide.budget - spent, 1), before)


def _pooled(job: Job, guides: list[Guide], part: Callable[[Guide, Sweeps], Any]) -> Array:
    """Summed over the whole ensemble, of which this group has these `guides`."""
    own = [part(guide, guide.state.sweeps) for guide in guides if guide.state.sweeps]
    return job.team.world.sum_among(job.team.group.rank, np.sum(own, axis=0, dtype=float))
