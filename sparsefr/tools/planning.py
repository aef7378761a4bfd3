"""`plan`: what a run will cost, from its own beginning."""

import resource
import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, fields
from os import PathLike
from tempfile import TemporaryDirectory
from time import monotonic
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsefr.errors import RunError, Stopped, UsageError, unknown
from sparsefr.estimators.differences.confirmation import steps_in_chaos
from sparsefr.estimators.differences.preparation import FastRun
from sparsefr.estimators.fast import planning
from sparsefr.estimators.fast.estimator import FastResponse
from sparsefr.estimators.guided.guide import Guide
from sparsefr.estimators.guided.measuring import OnLines
from sparsefr.estimators.request import Request
from sparsefr.estimators.result import Result
from sparsefr.job.foreseeing import Foreseen, Lookout, Sight
from sparsefr.job.job import Job
from sparsefr.job.opening import Queueing
from sparsefr.job.progress import duration
from sparsefr.job.question import Question
from sparsefr.job.responding import respond
from sparsefr.job.stopping import parse_walltime
from sparsefr.orbit.budget import in_solver_steps
from sparsefr.parallel import signals
from sparsefr.parallel.launch import is_one_of_many
from sparsefr.runners.threads import thread_count
from sparsefr.statistics.findings import RELIABLE
from sparsefr.statistics.summary import DIFFERENCES, GUIDED
from sparsefr.statistics.text import text_table
from sparsefr.stepping.extended import extended
from sparsefr.stepping.system import System
from sparsefr.tools.response import asking

_IN_TIME = 0.7  # of the wall time, after which the pilot ends with any forecast that it has
_PACE = np.array([0.7, 1.4])  # the least doubt about a time, since machines are not steady
_UNSURE = (
    "The pilot ended before its forecast was firm. For a firm one, give it a longer --walltime. "
    "With the same --out, it goes on from here."
)
_AT_THE_BUDGET = "The run may end at its budget before it meets the tolerance. Raise --{}."
_MANY = 8  # entries


@dataclass(frozen=True)
class Plan:
    """`steps` and `seconds` are (low, high) for the whole run, pilot and all, on these ranks."""

    method: str
    mode: str | None
    steps: tuple[int, int]
    seconds: tuple[float, float]
    memory: int  # bytes on a rank
    ranks: int
    pilot: tuple[int, float]  # its own steps and seconds
    advice: list[str]

    def to_dict(self) -> dict[str, Any]:
        return {n: list(v) if isinstance(v, tuple) else v for n, v in vars(self).items()}

    def __str__(self) -> str:
        def span(ends: Sequence[str]) -> str:
            return " to ".join(dict.fromkeys(ends))

        rows = [
            ["method", self.method + " by the adjoint" * (self.mode == "adjoint")],
            ["solver steps", span([f"{steps:,}" for steps in self.steps])],
            ["time", f"{span([*map(duration, self.seconds)])} on {self.ranks} rank(s)"],
            ["memory", f"{self.memory / 1e9:.2g} GB a rank"],
            ["of that, the pilot", f"{self.pilot[0]:,} steps in {duration(self.pilot[1])}"],
        ]
        return "\n\n".join([text_table(rows), *self.advice])


def plan(
    system: System,
    parameters: str | Sequence[str] | Mapping[str, Any] | None = None,
    *,
    out: str | PathLike[str] | None = None,
    walltime: float | str | None = None,
    checkpoint_every: float = 300.0,
    progress: bool | None = None,
    initial_state: str | PathLike[str] | ArrayLike | Mapping[str, Any] | None = None,
    device: str = "auto",
    **settings: Any,
) -> Plan:
    """Which method `linear_response` will take with these settings, and what it will cost.

    It begins that very run, as a pilot, and stops once the rest can be foreseen. Under MPI, call
    it on every rank.

    out       A run folder. `linear_response` with the same settings then keeps the pilot's work.
    walltime  The most time for the pilot.
    """
    for name in settings.keys() - (known := {each.name for each in fields(Request)}):
        raise unknown("setting", name, sorted(known))
    deadline = None if walltime is None else monotonic() + _IN_TIME * parse_walltime(walltime)
    with ExitStack() as stack:
        if out is None and walltime is not None and not is_one_of_many():
            out = stack.enter_context(TemporaryDirectory(prefix="sparsefr-plan-"))
        queueing = Queueing(out, checkpoint_every, walltime, progress)
        job, question = stack.enter_context(
            asking(system, parameters, queueing, initial_state, device, **settings)
        )
        job.ledger.lookout = lookout = Lookout(deadline)
        try:
            return _of_a_whole_run(job, question, respond(job, question, says_if_stored=False))
        except Stopped as stop:
            if job.team.world.max(bool(signals.received) and not isinstance(stop, Foreseen)):
                raise
            return _foreseen(job, question, lookout)


def _of_a_whole_run(job: Job, question: Question, result: Result) -> Plan:
    if "solver_steps" not in result.timing:
        raise UsageError(f"The run in {job.folder} has finished. To plan one, give another --out.")
    steps, seconds = int(result.timing["solver_steps"]), result.timing["total"]
    advice = [f"The pilot was the whole run, and its verdict is {result.verdict}."]
    advice += result.warnings[:1] if result.verdict != RELIABLE else []
    mode = None if result.about.method == DIFFERENCES else result.about.mode
    return Plan(
        *(result.about.method, mode, (steps, steps), tuple(seconds * _PACE), _peak_memory(job)),
        *(job.team.world.size, (steps, seconds), advice + _cures(question, mode)),
    )


def _foreseen(job: Job, question: Question, lookout: Lookout) -> Plan:
    world = job.team.world
    spent, memory, found = job.ledger.account.timing(None, world), _peak_memory(job), None
    if world.rank == 0 and lookout.latest:
        found = _from_sight(job, question, lookout.latest, spent, memory)
    if (found := world.broadcast(found)) is None:
        raise RunError(
            f"The pilot ran out of time in {world.broadcast(lookout.stage)}, too soon for a "
            "forecast. Give a longer --walltime. With --out, it goes on from where it stopped."
        )
    return found


def _from_sight(
    job: Job, question: Question, sight: Sight, spent: dict[str, float], memory: int
) -> Plan:
    estimator, outlook, request = sight.estimator, sight.outlook, question.request
    totals = np.array([outlook.low, outlook.high])
    left, orbits = np.fmax(totals - sight.work, 0), job.team.groups
    more = left / (orbits * sight.steps if estimator.counts_steps else sight.work)
    method, mode, later, later_seconds = DIFFERENCES, None, np.zeros(2), np.zeros(2)
    if isinstance(estimator, Guide | OnLines):
        method, mode = GUIDED, "adjoint"
    if isinstance(estimator, Guide):
        orbits, later = 1, np.full(2, estimator.budget - estimator.spent())
        later[0] *= not request.tolerance
        later_seconds = later * estimator.seconds_a_step / job.team.groups / [thread_count(), 1]
    if isinstance(estimator, FastResponse) and (own := estimator.state.plan):
        about, orbits = estimator.record().about, request.ensemble
        method, mode = about.method, about.mode
        steps = orbits * totals * own.segment_steps
        costs = (in_solver_steps(each, own.columns + len(about.wrt)) for each in steps)
        later = np.array([steps_in_chaos(FastRun(cost)) for cost in costs])
        sizes = own.segment_steps, own.columns, len(about.wrt)
        memory += int(8 * totals[1] * planning.numbers_in_a_segment(estimator.stepper, *sizes))
    steps = spent["solver_steps"] + orbits * more * sight.steps + later
    seconds = spent["total"] + -(-orbits // job.team.groups) * more * sight.seconds + later_seconds
    seconds += (mode is None) * spent["small_problem"] * np.log1p(more)  # a fit for each portion
    if seconds[1] < seconds[0] * _PACE[1] / _PACE[0]:
        seconds = seconds.mean() * _PACE
    advice = [] if outlook.is_firm else [_UNSURE]
    advice += [
        _AT_THE_BUDGET.format("steps" if method in (DIFFERENCES, GUIDED) else "segments")
    ] * outlook.is_capped
    return Plan(
        *(method, mode, tuple(steps.astype(int).tolist()), tuple(seconds.tolist()), memory),
        *(job.team.world.size, (int(spent["solver_steps"]), spent["total"])),
        advice + _cures(question, mode),
    )


def _peak_memory(job: Job) -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return int(job.team.world.max(unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))


def _cures(question: Question, mode: str | None) -> list[str]:
    """What would cut the cost, for differences or for a fast response in this `mode`."""
    cures = extended(question.system).shortcuts(mode)
    if question.passed_over:
        cures.append(f"An adjoint would take all the parameters at once. {question.passed_over}")
    elif question.obstacle:
        cures.append(f"The fast response cannot be tried. {question.obstacle}")
    if mode is None and question.count > _MANY and not question.request.directions:
        cures.append(
            f"Differences pay for each of the {question.count} entries of the parameters. Ask for "
            "fewer with --wrt, or for a few --directions in an array."
        )
    return cures
