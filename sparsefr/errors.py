"""The errors that sparsefr raises. Each message names the cause and the cure."""

import re
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral

_MOST = {
    "steps": 10**15,
    **dict.fromkeys(("spinup", "segments"), 10**12),
    **dict.fromkeys(("segment_steps", "window"), 10**7),
    **dict.fromkeys(("ensemble", "groups", "points"), 10**5),
}


class SparsefrError(Exception):
    """Base of every error that sparsefr raises itself."""


class UsageError(SparsefrError, ValueError):
    """The request or the system is malformed. Exit status 2."""


class RunError(SparsefrError, RuntimeError):
    """The computation cannot go on. Exit status 1."""


class NotSmooth(RunError):
    """The solver has no tangents to speak of: it jumps, or does not repeat. Differences serve."""


class BlockFailed(RunError):
    """The block of tangents cannot be carried with these settings, or in this much memory."""


class ProgramFailed(RunError):
    """One run of the user's program. Its `cause` leaves out the folder and the log."""

    cause = "the program failed"


class OutOfMemory(RunError):
    """The device has no room. That is no failure of the solver."""


class Stopped(SparsefrError):
    """The run stopped early and left a checkpoint; the same call resumes it. Exit status 75."""


def exit_status(error: SparsefrError) -> int:
    return 75 if isinstance(error, Stopped) else 2 if isinstance(error, UsageError) else 1


def printable(text: str) -> str:
    """With control characters written out, so that a name cannot command the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda found: ascii(found[0])[1:-1], text)


def unknown(kind: str, name: object, choices: Iterable[str]) -> UsageError:
    choices = list(choices)
    nearest = get_close_matches(str(name), choices, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return UsageError(f"Unknown {kind} {name!r}.{hint} Choices: {', '.join(choices) or 'none'}.")


def whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise UsageError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > _MOST.get(name, int(value)):
        raise UsageError(f"{name} can be at most {_MOST[name]:,}. Ask for less.")
    return int(value)


def whole_or_none(name: str, value: object, least: int) -> int | None:
    return None if value is None else whole_number(name, value, least)
