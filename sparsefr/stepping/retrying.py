"""A second try for a solver that fails once in a while, as on a busy file system."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

from sparsefr.errors import ProgramFailed, SparsefrError, printable

T = TypeVar("T")
_LOG = logging.getLogger("sparsefr")


def retried(work: Callable[..., T], *arguments: Any) -> T:
    """`work` must be safe to repeat, and so must not be collective."""
    try:
        return work(*arguments)
    except Exception as error:
        if isinstance(error, SparsefrError | MemoryError) and not isinstance(error, ProgramFailed):
            raise
        cause = f"{type(error).__name__}: {(str(error).splitlines() or [''])[0]}"
    found = work(*arguments)
    _LOG.warning("The solver failed once, and went on when retried. %s", printable(cause))
    return found
