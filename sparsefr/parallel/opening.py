"""From a system's communicator to the groups of ranks that work on it."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sparsefr.errors import UsageError, whole_number
from sparsefr.parallel.group import Group, Team
from sparsefr.parallel.launch import launched_world, require_mpi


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
def open_team(comm: Any, wanted: int) -> Iterator[Team]:
    """`wanted` groups, or one for each rank if the ranks are fewer. This rank's is `comm`."""
    everyone = None
    if whole_number("ensemble", wanted, 1) > 1:
        is_started = "mpi4py.MPI" in sys.modules
        everyone = require_mpi("MPI is started").COMM_WORLD if is_started else launched_world()
    if everyone is None:
        with open_group(comm) as group:
            yield Team(group, group)
        return
    with open_group(everyone) as world, open_group(comm) as group:
        leaders = world.gather_everywhere(group.rank == 0)
        if sum(leaders) != min(wanted, world.size):
            raise UsageError(
                f"The ranks form {sum(leaders)} group(s), not {wanted}. Build the system on "
                f"sparsefr.ensemble_comm({wanted}); a serial system needs one rank for each group."
            )
        group.sharing_node = world.sum_on_node(1.0) / group.sum_on_node(1.0)
        yield Team(world, group, group.broadcast(sum(leaders[: world.rank])), sum(leaders))
