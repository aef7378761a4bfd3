"""What was asked for, what was chosen, and how far the run has come."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from sparsefr.arrays import Array

if TYPE_CHECKING:  # reading a run folder needs no Numba
    from sparsefr.stepping.stepper import Stepper

METHODS = ("covariance", "fast-response", "shadowing")
DEFAULT_SEGMENTS = 200
# Tables of O(A u^2) numbers, which only the small problem on rank 0 reads.
ROOT_TABLES = ("first.R", "first.b")


@dataclass(frozen=True)
class Request:
    """The caller's settings. None leaves a choice to the data."""

    parameters: tuple[str, ...]
    method: str = "covariance"
    unstable_dim: int | None = None
    segments: int | None = None
    segment_steps: int | None = None
    window: int | None = None
    spinup: int | None = None
    seed: int = 0
    store_orbit: bool = False


@dataclass
class Plan:
    """The settings in force."""

    flow: bool  # False for a map, and for a flow that has come to rest
    window: int | None = None
    store_orbit: bool = False
    spinup: int = 0
    columns: int = 0  # unstable and spare ones, without a flow's own
    unstable_dim: int = 0
    segments: int = 0
    segment_steps: int = 0
    relaxed: list[str] = field(default_factory=list)  # parameters whose v may jump

    @property
    def width(self) -> int:
        return self.columns + self.flow


@dataclass
class State:
    """All that a checkpoint holds. It is consistent whenever a stage yields."""

    plan: Plan
    counts: dict[str, int] = field(default_factory=dict)
    rows: dict[str, Array] = field(default_factory=dict)  # distributed over the ranks
    tables: dict[str, Array] = field(default_factory=dict)  # the same on every rank
    seconds: dict[str, float] = field(default_factory=dict)


class Progress(NamedTuple):
    """What a stage yields after each segment."""

    stage: str
    done: int
    total: int


class OrbitStore(Protocol):
    def write(self, index: int, x: Array) -> None: ...

    def read(self, index: int, x: Array) -> None: ...


@dataclass
class Run:
    """One orbit being worked on."""

    stepper: "Stepper"
    request: Request
    state: State
    store: OrbitStore | None = None  # also means that the run may be extended later

    @classmethod
    def start(cls, stepper: "Stepper", request: Request, store: OrbitStore | None = None) -> "Run":
        plan = Plan(stepper.system.dt is not None, request.window, request.store_orbit)
        return cls(stepper, request, State(plan), store)

    @property
    def plan(self) -> Plan:
        return self.state.plan

    @property
    def method(self) -> str:
        """Until the paper's estimator has a window, the covariance one runs, to choose it."""
        is_waiting = self.request.method == "fast-response" and self.plan.window is None
        return "covariance" if is_waiting else self.request.method

    def count(self, name: str) -> int:
        return self.state.counts.get(name, 0)

    def block(self, name: str, *shape: int) -> Array:
        """The distributed array of that name: zeros at first, then whatever the run left in it."""
        if name not in self.state.rows:
            self.state.rows[name] = self.stepper.group.block(*shape)
        return self.state.rows[name]

    def table(self, name: str, *shape: int) -> Array:
        """The per-segment table of that name, lengthened with zeros to `shape` if need be."""
        old = self.state.tables.get(name)
        if old is None or len(old) < shape[0]:
            self.state.tables[name] = np.zeros(shape)
            if old is not None:
                self.state.tables[name][: len(old)] = old
        return self.state.tables[name]

    def release(self, stage: str) -> None:
        """Free the blocks of a stage."""
        for name in [name for name in self.state.rows if name.startswith(f"{stage}.")]:
            del self.state.rows[name]

    def forget(self, stage: str) -> None:
        """Make a stage start over."""
        self.release(stage)
        self.state.counts.pop(stage, None)
        for name in [name for name in self.state.tables if name.startswith(f"{stage}.")]:
            del self.state.tables[name]
