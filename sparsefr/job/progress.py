"""Progress on standard error: a bar on a terminal, and plain lines in a batch log."""

import os
import sys
from collections.abc import Iterator
from time import monotonic
from typing import Any

from sparsefr.engine.state import Progress

_BAR_SECONDS = 0.1
_LINE_SECONDS = 30.0


def shown(updates: Iterator[Progress], enabled: bool) -> Iterator[Progress]:
    """Pass the updates on, showing them along the way."""
    if not enabled:
        return updates
    return _as_bar(updates) if sys.stderr.isatty() else _as_lines(updates)


def _as_bar(updates: Iterator[Progress]) -> Iterator[Progress]:
    from tqdm import tqdm

    size = os.get_terminal_size(sys.stderr.fileno())  # zero in some pseudo-terminals
    bar: Any = None
    try:
        for update in updates:
            if bar is None or bar.desc != update.stage or update.done < bar.n:
                if bar is not None:
                    bar.close()
                unit = "step" if update.stage == "spin-up" else "segment"
                bar = tqdm(
                    desc=update.stage,
                    total=update.total,
                    initial=update.done,
                    unit=unit,
                    leave=False,
                    ncols=(size.columns or 80) - 1,
                    nrows=size.lines or 24,
                    mininterval=_BAR_SECONDS,
                )
            bar.total = update.total
            bar.update(update.done - bar.n)
            yield update
    finally:
        if bar is not None:
            bar.close()


def _as_lines(updates: Iterator[Progress]) -> Iterator[Progress]:
    stage, first, started, printed = "", 0, 0.0, 0.0
    for update in updates:
        now = monotonic()
        if update.stage != stage or update.done < first:
            is_new = update.stage != stage
            stage, first, started = update.stage, update.done, now
            printed = -_LINE_SECONDS if is_new else printed
        is_end = update.done == update.total and stage.startswith("pass")
        if now - printed >= _LINE_SECONDS or is_end:
            line = f"{stage}: {update.done}/{update.total}"
            if first < update.done < update.total:
                left = (now - started) / (update.done - first) * (update.total - update.done)
                line += f", about {left:.0f} s left"
            print(line, file=sys.stderr, flush=True)
            printed = now
        yield update
