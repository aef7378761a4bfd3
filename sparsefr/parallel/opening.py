"""From a system's communicator to the groups of ranks that work on it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sparsefr.errors import UsageError
from sparsefr.parallel.group import Group
from sparsefr.parallel.launch import require_mpi, world_for


@contextmanager
def open_group(comm: Any) -> Iterator[Group]:
    """The group of a communicator. An error that not all its ranks share aborts the job."""
    if comm is None:
        yield Group()
        return
    require_mpi("This system has a communicator")
    from sparsefr.parallel.mpi_group import MpiGroup

    with MpiGroup(comm) as group:
        yield group


@contextmanager
def open_ensemble(comm: Any, count: int) -> Iterator[tuple[Group, Group, int]]:
    """All the ranks of `count` groups, the group of `comm`, and its number among them."""
    everyone = world_for(count)
    if everyone is None:
        with open_group(comm) as group:
            yield group, group, 0
        return
    with open_group(everyone) as world, open_group(comm) as group:
        leaders = world.gather_everywhere(group.rank == 0)
        if sum(leaders) != count:
            raise UsageError(
                f"The ranks form {sum(leaders)} group(s), not {count}. Build the system on "
                f"sparsefr.ensemble_comm({count}); a serial system needs one rank for each group."
            )
        yield world, group, group.broadcast(sum(leaders[: world.rank]))
