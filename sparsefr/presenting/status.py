"""Where the job in a run folder stands. It only reads, so it is safe beside a live job."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from time import time
from typing import Any

from sparsefr.errors import RunError
from sparsefr.job.progress import NOTICE, duration
from sparsefr.job.results import is_finished, load
from sparsefr.storage import files
from sparsefr.storage.folder import is_in_use, read_description

_STATES = {
    "running": "A job is running in this folder.",
    "stopped": "The run is unfinished, and no job is running. Its command resumes it.",
    "unfinished": "The run is unfinished. There are no file locks to show if a job is running.",
    "finished": "The run has finished.",
}


@dataclass(frozen=True)
class Status:
    state: str
    progress: list[dict[str, Any]]  # of each part of the run that has begun and not finished
    result: Any  # so far, or None

    def to_dict(self) -> dict[str, Any]:
        result = self.result and self.result.to_dict()
        return {"state": self.state, "progress": self.progress, "result": result}

    def __str__(self) -> str:
        lines = [_STATES[self.state]]
        for each in self.progress:
            facts = [f"{each['stage']} at {each['done']:,} of {each['total']:,}"]
            facts += [f"{each['share']:.0%} done"] if each["share"] is not None else []
            facts += [each["left"], f"as of {duration(max(time() - each['time'], 0))} ago"]
            lines.append(f"{each['part'] or 'progress'}: {', '.join(filter(None, facts))}")
        estimate = self.result or "There is no estimate yet. It comes from the checkpoints."
        return "\n".join([*lines, "", str(estimate)])


def status_of(folder: Path) -> Status:
    read_description(folder)
    is_running, progress, result = is_in_use(folder), [], None
    for path in sorted(path for depth in range(3) for path in folder.glob("*/" * depth + NOTICE)):
        with suppress(*files.DAMAGE):  # the job may have removed it just now
            part = "/".join(path.relative_to(folder).parts[:-1])
            progress.append({"part": part, **files.read_json(path)})
    state = "finished" if is_finished(folder) and not progress else "stopped"
    state = "unfinished" if state == "stopped" and is_running is None else state
    with suppress(*[RunError] * (state != "finished")):  # as when there is no checkpoint yet
        result = load(folder, partial=True)
    return Status("running" if is_running else state, progress, result)
