"""Running the orbits of a compiled system on all of the process's cores."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

from sparsefr.parallel.launch import is_one_of_many, usable_cores

T = TypeVar("T")


def thread_count() -> int:
    return 1 if is_one_of_many() else usable_cores()


def side_by_side(tasks: Sequence[Callable[[], T]]) -> list[T]:
    """Run independent tasks in threads, and return their results in order."""
    cores = thread_count()
    if min(cores, len(tasks)) < 2:
        return [task() for task in tasks]
    share = -(-len(tasks) // cores)  # this thread's, which spares it a wait to be woken
    futures = [*map(_threads(cores - 1, os.getpid()).submit, tasks[share:])]
    try:
        own = [task() for task in tasks[:share]]
    finally:
        wait(futures)
    return own + [future.result() for future in futures]


@cache
def _threads(count: int, process: int) -> ThreadPoolExecutor:
    """A pool for each `process`, since a forked one has none of its parent's threads."""
    return ThreadPoolExecutor(count, "sparsefr")
