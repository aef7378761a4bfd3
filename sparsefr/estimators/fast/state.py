"""What a run of the fast response keeps. Unless stated, a table has a row for each segment."""

from dataclasses import dataclass, field
from typing import Any

from sparsefr.arrays import Array
from sparsefr.estimators.tolerance import Outlook
from sparsefr.orbit.legs import Legs
from sparsefr.orbit.pilot import Pilot
from sparsefr.orbit.qr_sweep import Blocks
from sparsefr.orbit.replay import Trail
from sparsefr.orbit.spinup import Start
from sparsefr.records import RootTable, Table


@dataclass
class Plan:
    """The settings in force."""

    columns: int  # unstable and spare ones, without the one along a flow
    segment_steps: int
    usual_segments: int  # the length when none is asked for
    segments: int
    legs: Legs
    window: int | None
    enough: float | None = None  # the tolerance that ends a run without noise, if none is given


@dataclass
class Choices:
    """What pass 1 has shown so far. A later leg can overturn it."""

    unstable_dim: int = 0
    damped: list[str] = field(default_factory=list)  # the parameters whose v may jump
    reviewed: int = 0  # segments seen at the last review
    settled_from: int = 0  # the legs before this segment ran on other choices
    overturned: str = ""  # and how they differed


@dataclass
class Filters:
    """All that the small problem remembers of the segments before a leg."""

    exact: Array | None = None
    damped: Array | None = None


@dataclass
class Leg:
    """A leg whose small problem is solved."""

    start: int
    stop: int
    a: Table  # the coefficients of v along e, at each interface
    arrived: Table  # those that pass 2 finds there, before it sets them
    filters: Filters  # for the next leg


@dataclass
class Passes:
    trail: Trail
    scout: Blocks | None = None  # the orbit alone, ahead of pass 1; for the paper's psi
    first: Blocks | None = None
    second: Blocks | None = None
    leg: Leg | None = None
    choices: Choices = field(default_factory=Choices)
    filters: Filters = field(default_factory=Filters)
    psi_shift: Array | None = None
    probe: float = 0.0  # log of its recent growth
    is_past_fork: bool = False

    # These are kept for the current leg and its look-ahead.
    R: RootTable = field(default_factory=Table)
    b: RootTable = field(default_factory=Table)
    v_length: Table = field(default_factory=Table)  # |v'|

    # These are kept for the whole run. `Series` defines all but the first two.
    speed: Table = field(default_factory=Table)
    exact_length: RootTable = field(default_factory=Table)  # |v| without damping
    objectives: Table = field(default_factory=Table)
    growth: Table = field(default_factory=Table)
    next_growth: Table = field(default_factory=Table)
    shadowing_length: Table = field(default_factory=Table)
    sensitivity: Table = field(default_factory=Table)
    slip: Table = field(default_factory=Table)
    trace: Table = field(default_factory=Table)

    @property
    def done(self) -> int:
        """The segments that both passes have covered."""
        return len(self.sensitivity)

    def share(self, segments: int) -> float:
        """Of the whole work. Pass 2 costs about twice what pass 1 does."""
        return (self.growth.stop + 2 * self.sensitivity.stop) / (3 * segments)

    def drop_look_ahead(self, steps: int) -> None:
        """Forget all that lies beyond pass 2."""
        self.scout = self.first = self.leg = None
        self.is_past_fork = False
        self.objectives.truncate(self.done * steps)
        for table in (
            *(self.trail.fingerprints, self.R, self.b, self.v_length, self.speed),
            *(self.exact_length, self.growth, self.next_growth, self.shadowing_length),
        ):
            table.truncate(self.done)

    def close_leg(self, filters: Filters) -> None:
        self.leg, self.filters = None, filters
        for table in (self.trail.fingerprints, self.R, self.b, self.v_length):
            table.forget_before(self.done)


@dataclass
class FastState:
    start: Start
    passes: Passes
    pilot: Pilot = field(default_factory=Pilot)
    plan: Plan | None = None
    is_checked: bool = False
    scouted: int = 0  # the steps along which jumps have been looked for
    doubts: list[Any] = field(default_factory=list)  # each a `Finding` about the system, as a list
    velocity_error: float = 0.0  # relative
    follows_steps: bool = False  # as `Stepper` describes
    reviewed: int = 0  # segments done at the last review of the verdict
    strikes: int = 0  # reviews in a row that found what a longer run would not mend
    outlook: Outlook | None = None  # at the last review
    gave_up: bool = False
    met_tolerance: float | None = None
    has_tolerance: bool = False

    def has_ended_early(self) -> bool:
        return self.gave_up or self.met_tolerance is not None
