"""`lyapunov`: the leading Lyapunov exponents, with error bars."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.engine import pilot
from sparsefr.engine.budget import affordable_steps
from sparsefr.engine.spinup import advance_to, spin_up
from sparsefr.engine.stages import as_map_at_rest, require_fitting_block
from sparsefr.engine.state import DEFAULT_SEGMENTS, Progress, Request, Run
from sparsefr.errors import whole_number, whole_or_none
from sparsefr.estimate import Estimate, json_number
from sparsefr.job.progress import shown
from sparsefr.parallel.opening import open_group
from sparsefr.presentation import text_table
from sparsefr.statistics.averages import average
from sparsefr.stepping import contract
from sparsefr.stepping.stepper import Stepper
from sparsefr.system import System

_LYAPUNOV_TIMES = 4000


@dataclass(frozen=True, repr=False, eq=False)
class Spectrum:
    """Per step for a map, and per unit time for a flow, whose own zero exponent is left out."""

    exponents: Array
    errors: Array
    kaplan_yorke: Estimate | None  # None unless the exponents add up to less than zero
    settings: dict[str, Any]

    def to_dict(self) -> dict[str, Any]:
        return {
            "lyapunov": [json_number(rate) for rate in self.exponents],
            "lyapunov_error": [json_number(error) for error in self.errors],
            "kaplan_yorke": self.kaplan_yorke and self.kaplan_yorke.to_dict(),
            "settings": self.settings,
        }

    def __repr__(self) -> str:
        unit = "step" if self.settings["dt"] is None else "unit time"
        rows = [["", f"exponent per {unit}"]]
        rows += [
            [str(i), str(Estimate(*pair))]
            for i, pair in enumerate(zip(self.exponents, self.errors, strict=True), 1)
        ]
        dimension = self.kaplan_yorke or "needs more exponents, until their sum is negative"
        own = "The flow's own zero exponent is not listed.\n" if self.settings["flow"] else ""
        return f"{text_table(rows)}\n\n{own}Kaplan-Yorke dimension: {dimension}"


def lyapunov(
    system: System,
    count: int | None = None,
    *,
    segments: int | None = None,
    segment_steps: int | None = None,
    spinup: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Spectrum:
    """The leading `count` exponents; by default enough for the dimension. Collective."""
    contract.require_system(system)
    request = Request(
        parameters=(),
        segments=whole_or_none("segments", segments, 1),
        segment_steps=whole_or_none("segment_steps", segment_steps, 1),
        spinup=whole_or_none("spinup", spinup, 0),
        seed=whole_number("seed", seed, 0),
    )
    with open_group(system.comm) as group:
        stepper = Stepper(system, group, request.seed)
        contract.require_operators(
            system, ["apply_jacobian", *["velocity"] * (system.dt is not None)]
        )
        stepper.start_from()
        run = Run.start(stepper, request)
        for _ in shown(
            _stages(run, whole_or_none("count", count, 1)), progress and group.rank == 0
        ):
            pass
    plan = run.plan
    samples = run.state.tables["exponents.growth"][plan.segments // 10 :]
    samples = samples / (plan.segment_steps * (system.dt or 1.0))
    samples = samples[:, np.argsort(-samples.mean(axis=0), kind="stable")]
    settings = {key: getattr(plan, key) for key in ("segments", "segment_steps", "spinup", "flow")}
    is_whole = plan.width == stepper.total_rows
    dimension = _kaplan_yorke(samples, plan.flow, is_whole)
    return Spectrum(
        *average(samples), dimension, {**settings, "dt": system.dt, "seed": request.seed}
    )


def _stages(run: Run, count: int | None) -> Iterator[Progress]:
    request, plan, stepper = run.request, run.plan, run.stepper
    require_fitting_block(run, count or 0)
    yield from spin_up(run)

    def needs_more(rates: Array, errors: Array, steps: int) -> bool:
        return bool(rates.sum() + 2 * errors.sum() > 0)

    yield from as_map_at_rest(run, "pilot", lambda: pilot.measure_spectrum(run, count, needs_more))
    if request.spinup is None:
        yield from advance_to(run, pilot.settling_steps(run))
    rates, errors = run.state.tables["spectrum"]
    enough = np.flatnonzero(np.cumsum(rates + 2 * errors) < 0)
    plan.columns = int(enough[0]) + 1 if count is None and len(enough) else len(rates)
    plan.segment_steps = request.segment_steps or _resolving_steps(run, rates[: plan.columns])
    steps = min(_LYAPUNOV_TIMES / rates.max(initial=1e-9), affordable_steps(stepper, plan.columns))
    automatic = int(steps / plan.segment_steps) if rates.max(initial=0.0) > 0 else 0
    plan.segments = request.segments or max(automatic, DEFAULT_SEGMENTS)

    def sweep() -> Iterator[Progress]:
        return pilot.growth_sweep(
            run,
            "exponents",
            plan.columns,
            plan.segment_steps,
            plan.segments,
            strict=plan.segment_steps > 1,
        )

    yield from as_map_at_rest(run, "exponents", sweep)


def _resolving_steps(run: Run, rates: Array) -> int:
    """Short enough that the most stable column stays well above round-off."""
    spread = max(rates.max(initial=0.0) - rates.min(initial=0.0), 1e-12)
    safe = int(-0.2 * np.log(run.stepper.hints.precision) / spread)
    return max(min(pilot.segment_length(run, rates, len(rates)), safe), 1)


def _kaplan_yorke(samples: Array, flow: bool, is_whole: bool) -> Estimate | None:
    rates = samples.mean(axis=0)
    j = int(np.sum(np.cumsum(rates) >= 0))
    if j == len(rates):
        return Estimate(float(j + flow), 0.0) if is_whole else None
    fraction = rates[:j].sum() / -rates[j]
    # The error of a ratio is that of its linearisation.
    error = average((samples[:, :j].sum(axis=1) + fraction * samples[:, j]) / -rates[j])[1]
    return Estimate(float(j + flow + fraction), float(error))
