"""Keeping every sweep on the orbit that the first one recorded."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from sparsefr.arrays import Array
from sparsefr.blocks.block import Block
from sparsefr.errors import NotSmooth
from sparsefr.orbit.spinup import Start
from sparsefr.records import Table
from sparsefr.stepping.guard import fingerprint
from sparsefr.stepping.segment import Segment
from sparsefr.stepping.stepper import Stepper

# The relative change in diag R that a replay may show, from round-off in the solver.
_GROWTH_TOLERANCE = 1e-3
_TRIAL_STEPS = 32  # noise in the last bit can round the same way for a few steps
_CURE = (
    "Make the solver bitwise repeatable (`sparsefr check` tests it), or store the orbit: "
    "give a new --out folder and --store-orbit."
)


class Drifted(NotSmooth):
    """The replay left the recorded orbit."""


class OrbitStore(Protocol):
    """Where the state after each segment can be kept."""

    def write(self, k: int, x: Array) -> None: ...

    def read(self, k: int) -> Array: ...


@dataclass
class Trail:
    """What the leading sweep leaves for those that follow it."""

    fingerprints: Table = field(default_factory=Table)
    is_stored: bool = False


class Replay:
    def __init__(
        self,
        stepper: Stepper,
        start: Start,
        trail: Trail,
        objectives: Table,
        store: OrbitStore | None,
    ) -> None:
        self.stepper, self.start, self.trail, self.store = stepper, start, trail, store
        self.objectives = objectives
        self._drift: Drifted | None = None

    def advance(self, segment: Segment[Block], k: int) -> None:
        """Advance over segment k, recording it if it is new and checking it otherwise."""
        if self._drift:
            raise self._drift
        fingerprints, store = self.trail.fingerprints, self.store if self.trail.is_stored else None
        mark = self.stepper.carry(segment, self.start.steps + k * segment.steps)
        if k >= len(fingerprints):
            self.objectives.extend(segment.objectives)
            fingerprints.append(mark)
            if store:
                store.write(k, segment.x.host())
            return
        self.stepper.latest = None  # a replay shows nothing new
        if store:
            x = store.read(k)
            mark = int(self.stepper.group.total(fingerprint(x)))
            if mark == fingerprints[k]:
                segment.x.set(x)
        if mark != fingerprints[k]:
            # This segment is still a true piece of orbit, so a run that can go on finishes it.
            self._drift = Drifted(f"The replay drifted from the orbit in segment {k}. {_CURE}")
            if self.store is None:
                raise self._drift

    def compare_growth(self, growth: Array, recorded: Array, k: int) -> None:
        if growth.tobytes() == recorded.tobytes():
            return
        if (change := np.abs(growth - recorded).max()) > _GROWTH_TOLERANCE:
            cure = "Tighten the solver's tolerances, or shorten the segments."
            raise NotSmooth(
                f"The replay's tangents drifted: in segment {k}, R differs from the first "
                f"pass's by {change:.1e}. {cure if self.trail.is_stored else _CURE}"
            )


def must_store(stepper: Stepper, start: Start, steps: int, store: OrbitStore | None) -> bool:
    """Run one segment twice, to learn before the long passes whether the orbit repeats."""
    trials = (stepper.segment(start.x.copy(), max(steps, _TRIAL_STEPS)) for _ in range(2))
    repeats = len({stepper.advance(trial, start.steps) for trial in trials}) == 1
    if not repeats and store is None:
        raise NotSmooth(
            "step is not bitwise repeatable, so the replay of the orbit would drift. Make it "
            "repeatable, or give a run folder (--out DIR, out=), to store the orbit in."
        )
    return not repeats
