"""`linear_response`: the entry point."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsefr.errors import UsageError
from sparsefr.estimators.request import Request
from sparsefr.estimators.result import Result
from sparsefr.job.job import Job
from sparsefr.job.opening import Queueing, claiming, method_for, open_job
from sparsefr.job.question import Question
from sparsefr.job.responding import respond
from sparsefr.stepping import contract
from sparsefr.stepping.system import System
from sparsefr.tensors import as_arrays


def linear_response(
    system: System,
    parameters: str | Sequence[str] | Mapping[str, Any] | None = None,
    *,
    method: str = "auto",
    mode: str | None = None,
    tolerance: float | None = None,
    steps: int | None = None,
    ranges: Mapping[str, Any] | None = None,
    directions: Mapping[str, ArrayLike] | None = None,
    unstable_dim: int | None = None,
    segments: int | None = None,
    segment_steps: int | None = None,
    window: int | None = None,
    spinup: int | None = None,
    damping: bool = True,
    seed: int = 0,
    out: str | PathLike[str] | None = None,
    initial_state: str | PathLike[str] | ArrayLike | Mapping[str, Any] | None = None,
    checkpoint_every: float = 300.0,
    walltime: float | str | None = None,
    store_orbit: bool = False,
    ensemble: int = 1,
    progress: bool | None = None,
    device: str = "auto",
) -> Result:
    """How the long-time averages of a system's objectives change with its parameters.

    Under MPI, call it on every rank; all get the same numbers. A setting that is left at None is
    chosen from the data. A segment is the stretch of steps between two QR factorisations.

    parameters        The names to differentiate by. None means all of them. A dict also gives
                      the values to run at.
    method            "auto" tries the fast response, and turns to differences if that will not
                      do. The others are "differences"; "guided", in which an adjoint chooses a
                      few lines for those through many parameters; and three forms of the fast
                      response: "covariance", "fast-response" (the paper's own) and
                      "shadowing".
    mode              "tangent" runs the fast response forwards, at a cost for each parameter.
                      "adjoint" runs it backwards, at one cost for any number of them. None takes
                      the cheaper one that the system offers.
    tolerance         Run until every error is below this share of its derivative.
    steps             The most solver steps that differences may take, over all their orbits.
    ranges            {name: h}, the furthest that differences may move each parameter.
    directions        {name: rows}, for an array. Differences then give the derivative along each
                      of the k rows, which have the shape (k, *the array's shape).
    unstable_dim      The number of unstable directions, without the one along a flow.
    segments          The orbit's length in segments. With a tolerance, it is the most to spend.
    segment_steps     The steps in a segment. If only this is given, there are 200 segments.
    window            The steps of correlation that the unstable part includes on each side.
    spinup            The steps that bring the orbit onto the attractor, before it is used.
    damping           False never damps the shadowing direction, even where it has spikes.
    seed              Sets the initial state and the first tangents.
    out               A run folder. The same call resumes it, and a longer one extends it.
    initial_state     A file with the whole state, or an array with this rank's rows. A system
                      from its equations also takes a dict by field, or an .npz file of one.
    checkpoint_every  The seconds between checkpoints.
    walltime          Seconds, "90m" or "HH:MM:SS", by which to checkpoint and raise `Stopped`.
    store_orbit       Keep the orbit in `out`, for a solver that is not bitwise repeatable.
    ensemble          Pool this many orbits. Build the system on `ensemble_comm(ensemble)`.
    progress          Show progress on standard error. By default a terminal or notebook does.
    device            "cpu", "gpu", or "jax" for JAX's default device, whatever that is. "auto"
                      takes a GPU if there is one, and the system can use it and is large enough.
    """
    with asking(
        *(system, parameters, Queueing(out, checkpoint_every, walltime, progress)),
        *(initial_state, device),
        method=method,
        mode=mode,
        tolerance=tolerance,
        steps=steps,
        ranges=ranges,
        directions=directions,
        unstable_dim=unstable_dim,
        segments=segments,
        segment_steps=segment_steps,
        window=window,
        spinup=spinup,
        damping=damping,
        seed=seed,
        store_orbit=store_orbit,
        ensemble=ensemble,
    ) as (job, question):
        return respond(job, question)


@contextmanager
def asking(
    system: System,
    parameters: Any,
    queueing: Queueing,
    initial_state: Any,
    device: str,
    **settings: Any,
) -> Iterator[tuple[Job, Question]]:
    """Open the job, check the request, and claim the folder. `settings` are those of `Request`."""
    if settings.get("store_orbit") and queueing.out is None:
        raise UsageError("Storing the orbit needs a run folder. Give one (--out DIR, out=).")
    with ExitStack() as stack:
        job = stack.enter_context(open_job(system, settings.get("ensemble", 1), queueing))
        parameters = as_arrays(parameters)
        settings["parameters"] = contract.chosen_parameters(system, parameters)
        if isinstance(parameters, Mapping):
            values = {name: np.array(v) if np.ndim(v) else v for name, v in parameters.items()}
            stack.enter_context(contract.parameters_at(system, values))
            contract.validate_attributes(system)
        settings["method"] = method_for(job, settings.get("method", "auto"))
        settings["directions"] = as_arrays(settings.get("directions"))
        question = Question(system, job.team, Request(**settings), initial_state, device)
        with claiming(job, "run", question.stepper, question.settings(), question.operators):
            yield job, question
