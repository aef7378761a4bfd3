"""From a checkpoint of format 1 to the tangent estimator's state, with none of its work lost.

Format 1 ran pass 1 over the whole orbit, and then pass 2. That is a run of one long leg.
"""

import numpy as np

from sparsefr.arrays import Array
from sparsefr.estimators.fast.state import Choices, FastState, Filters, Leg, Passes, Plan
from sparsefr.estimators.request import Request
from sparsefr.migration.format1 import OldCheckpoint, series_arrays
from sparsefr.orbit.budget import affordable_steps
from sparsefr.orbit.legs import Legs
from sparsefr.orbit.pilot import Growth, Pilot
from sparsefr.orbit.qr_sweep import Blocks
from sparsefr.orbit.replay import Trail
from sparsefr.records import Table
from sparsefr.stepping.stepper import Stepper


def convert(old: OldCheckpoint, stepper: Stepper, request: Request, state: FastState) -> None:
    plan, counts, tables, start = old.plan, old.counts, old.tables, state.start
    start.x[:], start.is_flow, start.steps = old.rows["x"], plan["flow"], plan["spinup"]
    start.sampled, start.is_settled = counts.get("spinup", 0), bool(counts.get("settled"))
    start.samples = tables.get("spinup.samples", start.samples)
    start.largest = tables.get("spinup.largest", start.largest)
    rates = (_table(old, f"pilot.{name}", "pilot") for name in ("growth", "speed"))
    trial = Growth(_blocks(old, "pilot", stepper), *rates)
    state.pilot = Pilot(counts.get("pilot.columns", 0), counts.get("pilot.steps", 1), trial)
    if "spectrum" in tables:
        state.pilot.rates, state.pilot.errors = tables["spectrum"]
        state.pilot.is_done = True
    if not counts.get("planned"):
        return

    columns, steps, segments = plan["columns"], plan["segment_steps"], plan["segments"]
    legs = Legs.for_run(columns, affordable_steps(stepper, columns) // steps)
    state.plan = Plan(columns, steps, segments, segments, legs, plan["window"])
    state.passes = passes = _first_pass(old, stepper)
    is_extended = (request.segments or 0) > segments or request.tolerance is not None
    if counts.get("second") and not is_extended:
        _add_second_pass(old, stepper, passes)


def _table(old: OldCheckpoint, name: str, stage: str) -> Table:
    return Table(old.tables.get(name, np.empty(0))[: old.counts.get(stage, 0)])


def _blocks(old: OldCheckpoint, stage: str, stepper: Stepper) -> Blocks | None:
    if not old.counts.get(stage):
        return None
    # A finished run kept the blocks of pass 1 alone, which end on the same state.
    x = old.rows[f"{stage}.x" if f"{stage}.x" in old.rows else "first.x"]
    blocks = Blocks.at(stepper, x, 0, done=old.counts[stage])
    for name in "evr":
        if (rows := old.rows.get(f"{stage}.{name}")) is not None:
            setattr(blocks, name, stepper.block(*rows.shape))
            getattr(blocks, name).set(rows)
    return blocks


def _first_pass(old: OldCheckpoint, stepper: Stepper) -> Passes:
    passes = Passes(Trail(_table(old, "fingerprints", "recorded"), old.plan["store_orbit"]))
    passes.scout, passes.first = _blocks(old, "orbit", stepper), _blocks(old, "first", stepper)
    objectives: Array = _table(old, "objectives", "recorded")[:]
    passes.objectives = Table(objectives.reshape(-1, len(stepper.system.objectives)))
    passes.growth = _table(old, "first.growth", "first")
    passes.v_length = _table(old, "first.lengths", "first")
    if stepper.group.rank == 0:
        passes.R, passes.b = _table(old, "first.R", "first"), _table(old, "first.b", "first")
    if old.plan["flow"]:
        passes.speed = _table(old, "first.speed", "first")
    passes.next_growth = Table(series_arrays(old)["next_growth"])
    passes.probe = float(old.tables.get("first.probe", [0.0])[0])
    return passes


def _add_second_pass(old: OldCheckpoint, stepper: Stepper, passes: Passes) -> None:
    plan, arrays, count = old.plan, series_arrays(old), len(old.settings["wrt"])
    a, total = old.tables["second.a"], plan["segments"]
    passes.second, passes.is_past_fork = _blocks(old, "second", stepper), True
    passes.choices = Choices(plan["unstable_dim"], plan["relaxed"], total)
    passes.leg = Leg(0, total, Table(a), _table(old, "second.b", "second"), Filters())
    across = passes.v_length[:][:, -count - 1 : -1]
    passes.shadowing_length = Table(np.hypot(across, np.linalg.norm(a[1:, :, -count:], axis=1)))
    if stepper.group.rank == 0:
        passes.exact_length = Table(passes.shadowing_length[:].copy())
    passes.sensitivity, passes.slip = Table(arrays["sensitivity"]), Table(arrays["slip"])
    passes.trace = Table(arrays["trace"])
    if plan["unstable_dim"] == 0:  # the table is as wide as it would be with unstable directions
        traces = (a.shape[2] - count or count) * old.settings["has_unstable_part"]
        passes.trace = Table(np.zeros((passes.done, traces)))
    if old.settings["has_psi"]:
        values = passes.objectives[: total * plan["segment_steps"]] - passes.objectives[0]
        passes.psi_shift = (2 * plan["window"] + 1) * values.mean(axis=0)
        if stepper.group.rank == 0:
            b = passes.b[:]
            repeated = np.tile(b[..., -count:], len(passes.psi_shift))
            b[..., :-count] -= passes.psi_shift.repeat(count) * repeated
