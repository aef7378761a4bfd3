"""Differences along a few directions in the parameters, in a subfolder of their own."""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sparsefr.estimators.differences.estimator import Differences
from sparsefr.job.job import Job, Outcome
from sparsefr.job.question import Question
from sparsefr.job.results import is_finished
from sparsefr.runners.along import Along
from sparsefr.storage import files


def run_along(
    job: Job, question: Question, along: Along, kind: Callable[..., Differences], **settings: Any
) -> Outcome:
    request = replace(question.request, parameters=tuple(along.parameters), **settings)
    return job.drive(job.made(lambda: kind(question.stepper_for(along), request, job.team)))


def for_directions(job: Job, note: str, marks: Sequence[float]) -> Job:
    """The job, whose folder is emptied if its orbits went along other directions.

    `marks` tell those apart, and are kept in the file `note`.
    """
    with job.team.world.agreed():
        if job.folder is not None and job.team.world.rank == 0:
            try:
                noted = files.read_json(job.folder / note)
                is_stale = len(noted) != len(marks) or not np.allclose(noted, marks, 1e-9, 1e-6)
            except files.DAMAGE:  # with no note, only an unfinished run's orbits count
                is_stale = is_finished(job.folder.parent)
            with files.writing_to(job.folder):
                if is_stale and job.folder.exists():  # renamed, so that half of it never counts
                    shutil.rmtree(doomed := job.folder.with_suffix(files.PARTIAL), True)
                    shutil.rmtree(job.folder.rename(doomed))
                job.folder.mkdir(parents=True, exist_ok=True)
            files.write_json(job.folder / note, list(marks))
    return job
