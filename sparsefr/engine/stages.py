"""The whole algorithm, from the initial state to the per-segment series."""

from collections.abc import Callable, Iterator

import numpy as np

from sparsefr.engine import paper_estimator, passes, pilot
from sparsefr.engine.interface import CameToRest
from sparsefr.engine.replay import Drifted, choose_replay
from sparsefr.engine.series import series_so_far
from sparsefr.engine.spinup import advance_to, spin_up
from sparsefr.engine.state import Progress, Run
from sparsefr.errors import UsageError
from sparsefr.statistics.analysis import analyse
from sparsefr.statistics.series import require_long_enough


def run_stages(run: Run) -> Iterator[Progress]:
    """Yields at every interface, where the run's state may be saved and later resumed."""
    plan = run.plan
    if not run.count("planned"):
        yield from _prepare(run)
    yield from _both_passes(run)
    if run.method != run.request.method:
        # That was the covariance estimator, whose window lies outside a segment's own steps.
        result = analyse([series_so_far(run)])
        plan.window = result.settings["window"] + plan.segment_steps // 2
        run.forget("first")
        run.forget("second")
        yield from _both_passes(run)
    run.release("second")


def extend(run: Run, segments: int) -> None:
    """Lengthen the orbit. Pass 1 goes on from its end; pass 2 starts over with the new a."""
    if run.count("planned") and segments > run.plan.segments:
        run.plan.segments = segments
        run.forget("second")


def as_map_at_rest(
    run: Run, name: str, stage: Callable[[], Iterator[Progress]]
) -> Iterator[Progress]:
    """Run a stage, and run it again with the map algorithm if the flow comes to rest."""
    try:
        yield from stage()
    except CameToRest:
        run.plan.flow = False
        run.forget(name)
        yield from stage()


def require_fitting_block(run: Run, columns: int) -> None:
    total, flow = run.stepper.total_rows, run.plan.flow
    if columns + flow > total:
        own = ", one of them along the flow" if flow else ""
        raise UsageError(
            f"{columns} columns do not fit in the system's {total} dimensions{own}. "
            f"Ask for at most {total - flow}, or leave the number out to have it measured."
        )


def _prepare(run: Run) -> Iterator[Progress]:
    request, plan = run.request, run.plan
    if request.unstable_dim is not None:
        require_fitting_block(run, request.unstable_dim)
        if not run.state.rows:
            _require_room(run, request.unstable_dim)
    yield from spin_up(run)
    if request.unstable_dim is None or request.segment_steps is None:
        columns = None if request.unstable_dim is None else max(request.unstable_dim, 1)
        yield from as_map_at_rest(run, "pilot", lambda: pilot.measure_spectrum(run, columns))
    if request.spinup is None:
        yield from advance_to(run, pilot.settling_steps(run))
    pilot.choose_settings(run)
    if request.window is not None and request.method != "shadowing":
        if request.segments is None and request.segment_steps is None:
            plan.segments = max(plan.segments, 100 * request.window // plan.segment_steps)
        require_long_enough(plan.segments * plan.segment_steps, request.window)
    _require_room(run, plan.columns)
    choose_replay(run)
    run.state.counts["planned"] = 1


def _require_room(run: Run, columns: int) -> None:
    width = columns + run.plan.flow
    blocks = 1 + passes.r_blocks(run, columns) + (run.store is not None)
    run.stepper.require_room(max(width, 1), blocks * (width + 1) + len(run.request.parameters))


def _both_passes(run: Run) -> Iterator[Progress]:
    """Noise too rare for `choose_replay` to see costs a second try, on a stored orbit."""
    try:
        yield from _try_both_passes(run)
    except Drifted:
        if run.store is None:
            raise
        run.plan.store_orbit = True
        for stage in ("recorded", "orbit", "first", "second"):
            run.forget(stage)
        yield from _try_both_passes(run)


def _try_both_passes(run: Run) -> Iterator[Progress]:
    plan, tables = run.plan, run.state.tables
    if "second.a" not in tables:
        if run.method == "fast-response":
            yield from paper_estimator.orbit_pass(run)
        yield from as_map_at_rest(run, "first", lambda: passes.first_pass(run))
        if run.store is None:
            run.release("first")
        # The trace must use exactly the unstable columns, and pass 1 is their best measurement.
        rates = tables["first.growth"][plan.segments // 10 :].mean(axis=0)
        plan.unstable_dim = int(np.sum(rates > 0))
        passes.solve_small_problem(run)
    if run.count("second") < plan.segments:
        yield from passes.second_pass(run)
