"""A device's memory, and running out of it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sparsefr.errors import OutOfMemory
from sparsefr.parallel.memory import usable_bytes

CURE = (
    "Free it of other jobs, ask for fewer parameters or columns, or run with --device cpu. With "
    "--out, the same folder then resumes from its last checkpoint."
)


def usable_numbers(device: Any) -> int:
    return int((device.memory_stats() or {}).get("bytes_limit", usable_bytes())) // 8


@contextmanager
def watching(device: Any) -> Iterator[None]:
    """XLA has one type for all its errors, and names this one in the text."""
    try:
        yield
    except (RuntimeError, ValueError) as error:
        text = str(error)
        if isinstance(error, OutOfMemory) or not (
            "RESOURCE_EXHAUSTED" in text or "Out of memory" in text
        ):
            raise
        cause = text.splitlines()[0].removesuffix(".")
        raise OutOfMemory(f"The device {device} ran out of memory ({cause}). {CURE}") from None
