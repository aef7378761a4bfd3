"""When to checkpoint, and when to stop for a signal or the wall time."""

import math
import re
from time import monotonic

from sparsefr.errors import UsageError
from sparsefr.parallel import signals


def parse_walltime(walltime: float | str) -> float:
    """Seconds, from a number or from [D-]HH:MM:SS."""
    text = str(walltime).strip()
    if match := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]?\d):([0-5]?\d(?:\.\d+)?)", text):
        days, hours, minutes, seconds = (float(part or 0) for part in match.groups())
        total = ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    else:
        # Slurm reads a bare "30" as minutes and PBS as seconds, so text must spell it out.
        total = walltime if isinstance(walltime, int | float) else math.nan
    if not total >= 0:
        raise UsageError(f"The wall time must be HH:MM:SS or D-HH:MM:SS, not {walltime!r}.")
    return total


class Clock:
    """This rank's view of what is due at an interface. The most urgent view of any rank wins."""

    GO_ON, CHECKPOINT, OUT_OF_TIME, SIGNALLED = range(4)

    def __init__(self, walltime: float | None, interval: float) -> None:
        self._interval = interval
        self._saved = self._last = monotonic()
        self._deadline = math.inf if walltime is None else self._saved + walltime
        self._segment_seconds = self._save_seconds = 0.0

    def due(self, keeps_time: bool) -> int:
        if signals.received:
            return self.SIGNALLED
        if not keeps_time:
            return self.GO_ON
        now = monotonic()
        self._segment_seconds, self._last = now - self._last, now
        # Stop while there is still time for one more segment and the checkpoint.
        if now + self._segment_seconds + 2 * self._save_seconds >= self._deadline:
            return self.OUT_OF_TIME
        return self.CHECKPOINT if now - self._saved >= self._interval else self.GO_ON

    def restart(self) -> None:
        """Time the next segment from now, so that the set-up does not count as part of it."""
        self._last = monotonic()

    def saved(self) -> None:
        now = monotonic()
        self._save_seconds, self._saved, self._last = now - self._last, now, now
