"""`lyapunov`: the leading Lyapunov exponents, with error bars."""

from os import PathLike

from sparsefr.errors import whole_or_none
from sparsefr.estimators.spectrum import Exponents
from sparsefr.job.opening import Queueing, claiming, open_job
from sparsefr.request import Request
from sparsefr.statistics.spectrum import Spectrum, spectrum_of
from sparsefr.stepping import contract
from sparsefr.stepping.stepper import Stepper
from sparsefr.system import System


def lyapunov(
    system: System,
    count: int | None = None,
    *,
    segments: int | None = None,
    segment_steps: int | None = None,
    spinup: int | None = None,
    seed: int = 0,
    out: str | PathLike[str] | None = None,
    checkpoint_every: float = 300.0,
    walltime: float | str | None = None,
    progress: bool | None = None,
) -> Spectrum:
    """The leading `count` exponents; by default enough for the dimension. Collective.

    The other arguments are as for `linear_response`.
    """
    request = Request(segments=segments, segment_steps=segment_steps, spinup=spinup, seed=seed)
    count = whole_or_none("count", count, 1)
    with open_job(system, 1, Queueing(out, checkpoint_every, walltime, progress)) as job:
        operators = Exponents.operators(system, request)
        contract.require_operators(system, operators)
        stepper = Stepper(system, job.team.group, request.seed)
        stepper.start_from()
        settings = {**request.fixed_settings(), "count": count}
        with claiming(job, "lyapunov", stepper, settings, operators):
            spectrum = spectrum_of(job.drive(Exponents(stepper, request, count)).record)
            job.publish(spectrum.to_dict())
    return spectrum
