"""`lyapunov`: the leading Lyapunov exponents, with error bars."""

from dataclasses import replace
from os import PathLike

import numpy as np

from sparsefr.device.choosing import device_for, stepper_on
from sparsefr.errors import whole_or_none
from sparsefr.estimators.lyapunov.exponents import Exponents
from sparsefr.estimators.lyapunov.spectrum import (
    ExponentsSettings,
    Spectrum,
    spectrum_of,
    with_angles,
)
from sparsefr.estimators.lyapunov.vectors import Vectors
from sparsefr.estimators.request import Request
from sparsefr.job.job import Job
from sparsefr.job.opening import Queueing, claiming, open_job
from sparsefr.job.results import VECTORS
from sparsefr.records import Record
from sparsefr.stepping import contract
from sparsefr.stepping.system import System
from sparsefr.storage.state_files import write_whole


def lyapunov(
    system: System,
    count: int | None = None,
    *,
    vectors: bool = False,
    segments: int | None = None,
    segment_steps: int | None = None,
    spinup: int | None = None,
    seed: int = 0,
    out: str | PathLike[str] | None = None,
    checkpoint_every: float = 300.0,
    walltime: float | str | None = None,
    progress: bool | None = None,
    device: str = "auto",
) -> Spectrum:
    """The leading `count` exponents; by default enough for the dimension. Collective.

    With `vectors`, a sweep backwards also gives the covariant Lyapunov vectors at one state, and
    the angle between the growing and the shrinking directions all along an orbit. That needs the
    system's `apply_jacobian_transpose`.

    The other arguments are as for `linear_response`.
    """
    request = Request(segments=segments, segment_steps=segment_steps, spinup=spinup, seed=seed)
    count = whole_or_none("count", count, 1)
    with open_job(system, 1, Queueing(out, checkpoint_every, walltime, progress)) as job:
        system = contract.with_state(system)
        operators = Exponents.operators(system, request)
        contract.require_operators(system, operators + Vectors.operators(system, request) * vectors)
        stepper = stepper_on(
            device_for(device, system, job.team), system, job.team.group, request.seed
        )
        settings = {**request.fixed_settings(), "count": count, "vectors": vectors or None}
        with claiming(job, "lyapunov", stepper, settings, operators):
            exponents = job.made(lambda: Exponents(stepper, request, count))
            record = job.drive(exponents).record
            spectrum = spectrum_of(record)
            if vectors:
                spectrum = _with_vectors(job, exponents, record, spectrum)
            job.publish(spectrum.to_dict())
    return spectrum


def _with_vectors(
    job: Job, exponents: Exponents, record: Record[ExponentsSettings], spectrum: Spectrum
) -> Spectrum:
    stepper, about, growth = exponents.stepper, record.about, record.arrays()["growth"]
    rates = -np.sort(-growth[len(growth) // 10 :].mean(axis=0))
    orbit = (about.segment_steps // about.pieces, len(growth))
    start = exponents.state.start
    estimator = job.made(lambda: Vectors(stepper, exponents.request, start, rates, *orbit))
    spectrum = with_angles(spectrum, job.within("vectors").drive(estimator).record)
    block = estimator.state.vectors
    assert block is not None
    if job.folder is not None:
        write_whole(stepper.group, stepper.layout, job.folder / VECTORS, block)
    return replace(spectrum, state=block[:, 0], vectors=block[:, 1:])
