"""The adjoint's state, beyond the records and the choices that it shares with the tangent."""

from dataclasses import dataclass, field

from sparsefr.arrays import Array
from sparsefr.estimators.adjoint.running_sums import RunningSums
from sparsefr.estimators.fast.state import FastState
from sparsefr.orbit.back_sweep import Columns, Track
from sparsefr.orbit.rewind import Snapshots
from sparsefr.records import EntryRows, RootTable, Table


@dataclass
class BackLeg:
    """Its tables have a row for each segment, from the last to the first."""

    start: int
    stop: int
    unstable_dim: int
    columns: Columns | None = None
    snapshots: Snapshots = field(default_factory=Snapshots)
    R: RootTable = field(default_factory=Table)
    b: RootTable = field(default_factory=Table)
    growth: Table = field(default_factory=Table)  # log diag R, and then the probe's growth
    lengths: Table = field(default_factory=Table)  # |nu'|
    speed: Table = field(default_factory=Table)
    partial_trace: EntryRows | None = None  # (segments, entries, 1): U, but for its part along eps
    a: Array | None = None  # once the small problem is solved
    jumps: Table = field(default_factory=Table)  # in nu, as the second sweep finds them
    sampled: Table = field(default_factory=Table)  # the gradient, along the sampled directions


@dataclass
class Backward:
    track: Track
    margin: int  # segments swept beyond each end of a leg. The track starts that far before the run
    leg: BackLeg | None = None
    level: Array | None = None  # stands in for the objectives' mean, until the run's end
    e_folds: float = 0.0  # by which an end effect decays over the margin
    sums: RunningSums | None = None


@dataclass
class AdjointState(FastState):
    backward: Backward | None = None
