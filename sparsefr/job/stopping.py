"""When to checkpoint, and when to stop for a signal or the wall time."""

import math
import re
import signal
from collections import deque
from time import monotonic

from sparsefr.errors import UsageError
from sparsefr.parallel import signals

_UNITS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}
_SHORTEST = 1.0  # seconds. A shorter wall time means: stop at the first chance
_MARGIN, _MOST_MARGIN = 0.05, 10.0  # of the wall time, and in seconds, that are left for the exit
# Seconds that a signal may wait for the work in hand: a warning; SIGTERM, which Slurm follows with
# SIGKILL after 30; and either, if cutting off loses nothing.
_AFTER_WARNING, _AFTER_SIGTERM, _AT_NO_LOSS = 60.0, 20.0, 1.0
_LONGEST_PIECE = 300.0  # seconds, unless checkpoints are even further apart


def parse_walltime(walltime: float | str) -> float:
    """Seconds, from [D-]HH:MM:SS or from a number, which may end in s, m, h or d."""
    text, total = str(walltime).strip().lower(), math.nan
    if match := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]?\d):([0-5]?\d(?:\.\d+)?)", text):
        days, hours, minutes, seconds = (float(part or 0) for part in match.groups())
        total = ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    elif isinstance(walltime, int | float):
        total = walltime
    elif match := re.fullmatch(r"(\d+(?:\.\d+)?) *([smhd]?)", text):
        total = float(match[1]) * _UNITS[match[2]]
    if not total >= 0:
        raise UsageError(
            "The wall time must be HH:MM:SS, D-HH:MM:SS, or seconds; or have a unit, as in 90m or "
            f"12h. It cannot be {walltime!r}."
        )
    return total


class Clock:
    """This rank's view of what is due at an interface. The most urgent view of any rank wins."""

    GO_ON, CHECKPOINT, OUT_OF_TIME, SIGNALLED = range(4)

    def __init__(self, walltime: float | None, interval: float) -> None:
        walltime = math.inf if walltime is None else walltime
        quarter = walltime / 4 if walltime >= _SHORTEST else math.inf
        self._interval = min(interval, quarter)
        self._longest_piece = max(min(max(interval, _LONGEST_PIECE), quarter), _SHORTEST)
        self._saved = self._last = monotonic()
        self._deadline = self._saved + walltime - min(_MARGIN * walltime, _MOST_MARGIN)
        self._is_strict = walltime >= _SHORTEST
        self._piece_seconds = self._longest_seconds = self._save_seconds = 0.0
        self._signalled_at: dict[int, float] = {}
        self._paces: deque[float] = deque(maxlen=3)
        self.has_saved = self.has_unsaved = False

    def due(self, keeps_time: bool) -> int:
        now, self.has_unsaved = monotonic(), True
        self._piece_seconds, self._last = now - self._last, now
        self._longest_seconds = max(self._longest_seconds, self._piece_seconds)
        if signals.received:
            return self.SIGNALLED
        if not keeps_time:
            return self.GO_ON
        # Stop while there is still time for one more piece, even a longer one, and the checkpoint.
        if now + 1.5 * self._piece_seconds + 2 * self._save_seconds >= self._deadline:
            return self.OUT_OF_TIME
        return self.CHECKPOINT if now - self._saved >= self._interval else self.GO_ON

    def is_overdue(self) -> bool:
        """Whether the work in hand must be given up. Another thread asks, every moment or so."""
        now = monotonic()
        for number in list(signals.received):
            is_warning = number != signal.SIGTERM
            patience = max(_AFTER_WARNING, 2 * self._longest_seconds)
            if not is_warning:
                loses_little = signals.is_state_whole() or not self.has_unsaved
                patience = _AT_NO_LOSS if loses_little else _AFTER_SIGTERM
            if now - self._signalled_at.setdefault(number, now) > patience:
                return True
        return self._is_strict and now + self._save_seconds > self._deadline

    def steps_in_a_piece(self, steps: int) -> float:
        """That the next piece may take, if the latest had so many. Compiling slows a few."""
        self._paces += [self._piece_seconds / steps] if steps > 0 else []
        return self._longest_piece / (min(self._paces, default=0.0) + 1e-15)

    def restart(self) -> None:
        """Time the next piece from now, so that the set-up does not count as part of it."""
        self._last = monotonic()

    def saved(self) -> None:
        now, self.has_unsaved = monotonic(), False
        self._save_seconds, self._saved, self._last = now - self._last, now, now
