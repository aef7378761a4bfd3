"""The contract of a system whose solver keeps things outside the engine: files, or live objects."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from sparsefr.parallel.group import Group
from sparsefr.stepping.system import System


class ExternalSystem(System):
    """A run folder knows it by its `identity`, and not by trying its operators on other states."""

    identity: Mapping[str, object] = {}
    read_only_folder: Path | None = None  # which no run folder may lie in
    assumed_cost: float | None = None  # of a step, if it cannot be timed; see `orbit/budget.py`

    def working_in(self, folder: Path | None, world: Group) -> AbstractContextManager[None]:
        """For the length of a job, keep whatever a resumed run needs in this folder. Collective."""
        return nullcontext()

    def checkpoint(self) -> None:
        """The engine is about to save x, so save whatever that names. Collective."""

    def with_state(self) -> System:
        """The same system with its solver's state as x, which the tangent methods need."""
        return self
