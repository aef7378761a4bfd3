"""Refusing blocks that would not fit, before they are allocated."""

import resource
from contextlib import suppress
from pathlib import Path

import psutil

from sparsefr.errors import RunError
from sparsefr.parallel.group import Group


def _control_group_limits() -> list[int]:
    """Batch systems and containers cap memory through control groups, at any level of the tree."""
    limits = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for level in (group, *group.parents):
                for file in (level / "memory.max", "memory" / level / "memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        limits.append(int(("/sys/fs/cgroup" / file).read_text()))
    return limits


def usable_bytes() -> int:
    return min([psutil.virtual_memory().available, *_control_group_limits()])


def require_room(group: Group, rows: int, total_rows: int, widest: int, columns: float) -> None:
    """Collective. `widest` is the width of the widest block, `columns` that of them all."""
    if total_rows * widest > group.index_limit:
        raise RunError(
            f"A block of {total_rows:,} x {widest} numbers is beyond this PETSc's index type "
            f"({group.index_limit:,}). Use a PETSc configured --with-64-bit-indices."
        )
    own = 8.0 * rows * columns
    needed, usable = group.sum_on_node(own), usable_bytes()
    address_limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_limit != resource.RLIM_INFINITY and own > address_limit:
        needed, usable = own, address_limit
    with group.agreed():
        if needed > usable:
            raise RunError(
                f"{total_rows:,} unknowns with {widest} columns need {needed / 1e9:,.1f} GB of "
                f"memory on this node, which has {usable / 1e9:,.1f} GB. Spread the run over more "
                "nodes, or ask for fewer parameters (--wrt) or columns (--unstable-dim)."
            )
