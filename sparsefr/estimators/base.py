"""What the job needs of an estimator."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.estimators.request import Request
from sparsefr.estimators.tolerance import Outlook
from sparsefr.orbit.replay import OrbitStore
from sparsefr.parallel.layout import Layout
from sparsefr.records import Progress, Record
from sparsefr.stepping.stepper import Stepper
from sparsefr.stepping.system import System


class Estimator(ABC):
    """Something that is computed along an orbit. Collective.

    All that it has done is in `state`, a dataclass as `records.py` describes. The job may save
    that whenever `run` yields, and may put a saved one in its place before `run` is called. So
    checkpoints, signals and wall time need no code here.
    """

    state: Any
    entry_layout: Layout | None = None  # of the `EntryRows` in its state
    is_worth_foreseeing = True  # False for a brief test, which a plan lets run to its end
    counts_steps = False  # whether its `Progress` is in steps of the solver
    steps_in_a_piece = 1e18  # then the most between two chances to save, as the job has timed them

    def __init__(self, stepper: Stepper, request: Request) -> None:
        self.stepper, self.request = stepper, request
        self.store: OrbitStore | None = None  # the job sets it, in a run folder

    @classmethod
    def operators(cls, system: System, request: Request) -> list[str]:
        """What the system must provide beyond `step` and `observe`."""
        return []

    @abstractmethod
    def run(self) -> Iterator[Progress]:
        """Carry on from `state` to the end."""

    @abstractmethod
    def record(self) -> Record[Any]:
        """The work so far, as the statistics read it. Its tables must be part of `state`."""

    def outlook(self, update: Progress) -> Outlook | None:
        """Where it will end, or None while it may end early and cannot tell when."""
        return Outlook(update.total, update.total)

    def is_past_fork(self) -> bool:
        """Whether this state is of no use to the request, which is for a longer run.

        A run's last leg depends on where its orbit ends. So a longer run goes back to the
        checkpoint from just before that leg, which is called the fork.
        """
        return False

    def resume(self, has_moved: bool) -> None:  # noqa: B027
        """Fit a restored state to the request, and to ranks that round differently."""

    def moved_parameters(self) -> list[dict[str, Any]]:
        """The other values of the parameters that were run at, so that a folder can test them."""
        return []

    def oldest_replayed(self) -> int:
        """The first segment of a stored orbit that this state still needs."""
        return 0

    def final_state(self) -> Array | None:
        """This rank's rows of a state on the attractor, from which another run can start."""
        return None


def refuse_to_shorten(name: str, stored: int, asked: int | None) -> None:
    if asked is not None and asked < stored:
        raise UsageError(
            f"The run folder holds a run with other settings: {name} is {stored} there and {asked} "
            "here. A run can be extended but not shortened; give another --out."
        )
