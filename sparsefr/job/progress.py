"""Progress: a bar in a terminal or notebook, lines in a batch log, and a file for `status`."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from time import monotonic, time
from typing import Any

from sparsefr.estimators.base import Estimator
from sparsefr.records import Progress
from sparsefr.storage import files

_BAR_SECONDS = 0.1
_LINE_SECONDS = 30.0
_NOTICE_SECONDS = 10.0
NOTICE = "progress.json"
_FORECAST_SECONDS = 2.0  # of steady work, before the first word on how long the rest will take


def _is_terminal() -> bool:
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()


def is_watched() -> bool:
    """Whether a person is likely to be looking at standard error."""
    return _is_terminal() or type(sys.stderr).__module__.startswith("ipykernel")


def as_foreseen(update: Progress, estimator: Estimator) -> Progress:
    """With the total that the estimator is likely to reach, in place of its budget."""
    if update.share is None:
        return update
    if (outlook := estimator.outlook(update)) is None:
        return update._replace(is_open=True)
    work = update.share * update.total
    if (total := round(max(outlook.likely, update.done, 1))) == update.total:
        return update
    return update._replace(total=total, share=min(work / total, 0.99))


def shown(updates: Iterator[Progress], enabled: bool) -> Iterator[Progress]:
    """Pass the updates on, showing them along the way."""
    if not enabled:
        return updates
    return (_as_bar if is_watched() else _as_lines)(updates, _Forecast())


def duration(seconds: float) -> str:
    """As [H:]MM:SS."""
    from tqdm import tqdm

    return str(tqdm.format_interval(seconds))


class _Forecast:
    """The time left, from the pace since the last stage began, which leaves compilation out."""

    def __init__(self) -> None:
        self.stages: set[str] = set()
        self._since, self._work = 0.0, 0.0

    def is_new_stage(self, update: Progress, now: float) -> bool:
        if update.stage in self.stages:
            return False
        self.stages.add(update.stage)
        self._since, self._work = now, (update.share or 0.0) * update.total
        return True

    def text(self, update: Progress, now: float) -> str:
        work, elapsed = (update.share or 0.0) * update.total, now - self._since
        if update.is_open or not self._work < work < update.total or elapsed < _FORECAST_SECONDS:
            return ""
        return f"about {duration(elapsed / (work - self._work) * (update.total - work))} left"


class Notice:
    """A file that says where an unfinished estimator stands. Only rank 0 should be given a path."""

    def __init__(self, path: Path | None) -> None:
        self._path, self._forecast, self._posted = path, _Forecast(), -_NOTICE_SECONDS

    def post(self, update: Progress, is_urgent: bool) -> None:
        if self._path is None:
            return
        now = monotonic()
        is_due = self._forecast.is_new_stage(update, now) or now - self._posted >= _NOTICE_SECONDS
        if is_due or is_urgent:
            self._posted, draft = now, self._path.with_suffix(files.PARTIAL)
            notice = {"stage": update.stage, "done": int(update.done), "total": int(update.total)}
            notice |= {"share": None if update.is_open else update.share, "time": time()}
            with suppress(OSError):  # it is worth neither a run nor a wait for the disk to sync
                draft.write_text(json.dumps(notice | {"left": self._forecast.text(update, now)}))
                draft.replace(self._path)

    def remove(self) -> None:
        if self._path:
            with suppress(OSError):
                self._path.unlink()


def _as_bar(updates: Iterator[Progress], forecast: _Forecast) -> Iterator[Progress]:
    from tqdm import tqdm

    size = os.get_terminal_size(sys.stderr.fileno()) if _is_terminal() else os.terminal_size((0, 0))
    bar: Any = tqdm(
        desc="starting, and compiling if need be",
        total=1.0,
        leave=False,
        ncols=(size.columns or 80) - 1,  # the size is zero in some pseudo-terminals
        nrows=size.lines or 24,
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}",
    )
    drawn = 0.0
    with bar:
        for update in updates:
            now = monotonic()
            if update.note:
                bar.write(update.note, file=sys.stderr)
            if forecast.is_new_stage(update, now) or now - drawn >= _BAR_SECONDS:
                share = update.done / update.total if update.share is None else update.share
                bar.desc, bar.n, drawn = update.stage, min(share, 1.0), now
                bar.set_postfix_str(forecast.text(update, now))
            yield update


def _as_lines(updates: Iterator[Progress], forecast: _Forecast) -> Iterator[Progress]:
    printed, has_forecast = 0.0, False
    for update in updates:
        now = monotonic()
        if update.note:
            print(update.note, file=sys.stderr, flush=True)
        is_due = forecast.is_new_stage(update, now) or now - printed >= _LINE_SECONDS
        if is_due or update.share == 1 or (not has_forecast and forecast.text(update, now)):
            left = forecast.text(update, now)
            line = f"{update.stage}: {update.done}" + f"/{update.total}" * (not update.is_open)
            print(f"{line}, {left}" if left else line, file=sys.stderr, flush=True)
            printed, has_forecast = now, has_forecast or bool(left)
        yield update
