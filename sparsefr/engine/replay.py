"""Keeping every sweep on the orbit that the first one recorded."""

import numpy as np

from sparsefr.arrays import Array
from sparsefr.engine.state import Run
from sparsefr.errors import RunError
from sparsefr.stepping.segment import Segment

# The relative change in diag R that a replay may show, from round-off in the solver.
_GROWTH_TOLERANCE = 1e-3
_TRIAL_STEPS = 32  # noise in the last bit can round the same way for a few steps
_CURE = (
    "Make the solver bitwise repeatable (`sparsefr check` tests it), or store the orbit: "
    "give a new --out folder and --store-orbit."
)


class Drifted(RunError):
    """The replay left the recorded orbit."""


class Replay:
    def __init__(self, run: Run, segments: int) -> None:
        self.run = run
        steps, count = run.plan.segment_steps, len(run.stepper.system.objectives)
        self.objectives = run.table("objectives", segments, steps, count)
        self.fingerprints = run.table("fingerprints", segments)
        self.store = run.store if run.plan.store_orbit else None

    def advance(self, segment: Segment, index: int) -> None:
        """Advance over segment `index`, recording it if it is new and checking it otherwise."""
        run = self.run
        mark = run.stepper.advance(segment, run.plan.spinup + index * segment.steps)
        if index >= run.count("recorded"):
            self.objectives[index], self.fingerprints[index] = segment.objectives, mark
            run.state.counts["recorded"] = index + 1
            if self.store:
                self.store.write(index, segment.x)
        elif self.store:
            self.store.read(index, segment.x)
        elif mark != self.fingerprints[index]:
            raise Drifted(f"The replay drifted from the orbit in segment {index}. {_CURE}")

    def compare_growth(self, growth: Array, recorded: Array, index: int) -> None:
        if growth.tobytes() == recorded.tobytes():
            return
        if (change := np.abs(growth - recorded).max()) > _GROWTH_TOLERANCE:
            cure = "Tighten the solver's tolerances, or shorten the segments."
            raise RunError(
                f"The replay's tangents drifted: in segment {index}, R differs from the first "
                f"pass's by {change:.1e}. {cure if self.store else _CURE}"
            )


def choose_replay(run: Run) -> None:
    """Run one segment twice, to learn before the long passes whether the orbit must be stored."""
    plan, stepper = run.plan, run.stepper
    if plan.store_orbit:
        return
    steps = max(plan.segment_steps, _TRIAL_STEPS)
    trials = (stepper.segment(run.state.rows["x"].copy(), steps) for _ in range(2))
    marks = {stepper.advance(trial, plan.spinup) for trial in trials}
    if len(marks) > 1:
        if run.store is None:
            raise RunError(
                "step is not bitwise repeatable, so the replay of the orbit would drift. Make it "
                "repeatable, or give a run folder (--out DIR, out=), to store the orbit in."
            )
        plan.store_orbit = True
