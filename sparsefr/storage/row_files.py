"""A checkpoint's distributed arrays: a file from each rank, which any number of ranks can read."""

from pathlib import Path
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.parallel.group import Team
from sparsefr.parallel.layout import Layout
from sparsefr.storage import files

_NUMBERS = "row numbers"


def _path(stem: Path, rank: int) -> Path:
    return stem.with_name(f"{stem.name}-{rank:05d}.npz")


def write_rows(stem: Path, rows: dict[str, Array], team: Team, layout: Layout) -> dict[str, Any]:
    """Write the file named for `stem` and the rank, and return its entry in the manifest."""
    numbers = {} if layout.given is None else {_NUMBERS: layout.given}
    checksum = files.write_checked(_path(stem, team.world.rank), {**rows, **numbers})
    return {"checksum": checksum, "group": team.place, "span": layout.span()}


def read_rows(
    stem: Path, ranks: list[dict[str, Any]], sources: dict[str, int], team: Team, layout: Layout
) -> tuple[dict[str, Array], bool]:
    """This rank's rows of each path in `sources`, from the files of the group that it names.

    Also returns whether they were split over the ranks in another way.
    """
    wanted, (low, high) = layout.numbers(), layout.span()
    order = np.argsort(wanted, kind="stable")
    rows: dict[str, Array] = {}
    has_moved = False
    for group in set(sources.values()):
        members = [rank for rank, entry in enumerate(ranks) if entry["group"] == group]
        twin = members[min(layout.rank, len(members) - 1)]  # read even by a rank with no rows
        has_moved |= len(members) != len(layout.counts)
        for rank in members:
            first, last = ranks[rank]["span"]
            if rank != twin and not (first < high and low < last):
                continue
            stored = files.read_checked(_path(stem, rank), ranks[rank]["checksum"])
            numbers = stored.get(_NUMBERS, np.arange(first, last))
            here: Any = slice(None)
            there: Any = slice(None)
            if not np.array_equal(numbers, wanted):
                has_moved |= rank == twin
                there = np.flatnonzero(np.isin(numbers, wanted))
                here = order[np.searchsorted(wanted, numbers[there], sorter=order)]
            for path in [path for path, source in sources.items() if source == group]:
                if path not in stored:  # the state of an orbit that has ended
                    continue
                array = stored.pop(path)
                before = (slice(None),) * (array.ndim == 3)
                if path not in rows:
                    after = array.shape[len(before) + 1 :]
                    shape = (*array.shape[: len(before)], len(wanted), *after)
                    rows[path] = team.group.block(*shape)
                rows[path][(*before, here)] = array[(*before, there)]
    return rows, has_moved
