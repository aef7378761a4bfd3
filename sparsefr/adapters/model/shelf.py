"""Models that the user's own functions have saved into the run folder."""

import secrets
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sparsefr.parallel.solver_objects import largest_over, rank_in
from sparsefr.storage import files

_KEPT = 2  # as many as there are checkpoints


@dataclass
class Shelf:
    """Collective over `comm`. A saved model is known by its orbit's label, and by its steps."""

    save: Callable[..., Any] | None
    restore: Callable[..., Any] | None
    comm: Any
    folder: Path | None = None

    def steps_of(self, label: str) -> list[int]:
        names = files.names_in(self.folder / label) if self.folder and self.restore else []
        return sorted(int(name) for name in names if name.isdecimal())

    def latest(self, label: str, until: int) -> int | None:
        found = max((steps for steps in self.steps_of(label) if steps <= until), default=-1)
        found = -int(largest_over(self.comm, -found))
        return None if found < 0 else found

    def take(self, label: str, steps: int, p: dict[str, Any]) -> Any:
        assert self.folder is not None and self.restore is not None
        return self.restore(self.folder / label / str(steps), p)

    def put(self, label: str, steps: int, model: Any) -> None:
        if self.folder is None or self.save is None or self.latest(label, steps) == steps:
            return
        home = self.folder / label
        draft = home / f"{largest_over(self.comm, secrets.randbits(40))}{files.PARTIAL}"
        with files.writing_to(draft):
            draft.mkdir(parents=True, exist_ok=True)
            self.save(model, draft)
        largest_over(self.comm, 0)  # every rank has written its part
        if rank_in(self.comm) == 0:
            with suppress(OSError):  # another group has saved the same spin-up
                draft.rename(home / str(steps))
            older = [home / str(n) for n in self.steps_of(label) if n <= steps][:-_KEPT]
            for folder in [draft, *older]:
                shutil.rmtree(folder, ignore_errors=True)
