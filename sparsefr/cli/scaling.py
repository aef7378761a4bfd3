"""Strong and weak scaling tests: the same short run, as a job on each number of ranks."""

import csv
import json
import math
import shlex
import subprocess
import sys
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sparsefr.cli.loading import factory_for, is_a_case, keywords_of, words_of
from sparsefr.errors import RunError, UsageError, whole_number
from sparsefr.parallel.launch import environment_for_children, is_one_of_many
from sparsefr.parallel.timing import SECTIONS
from sparsefr.statistics.text import text_table
from sparsefr.storage.files import drafting

_SHARES = [section.name for section in SECTIONS]
_SECONDS, _FEWEST_STEPS, _MOST_STEPS = 10.0, 1000, 10**9  # of differences on the first ranks
_BRIEF = {"steps": 400, "segments": 2}
_PASSED_ON = ("seed", "method", "mode", "unstable_dim", "device", "solver", "solver_timeout")


@dataclass(frozen=True)
class Scaling:
    kind: str
    rows: list[dict[str, float]]

    def to_dict(self) -> dict[str, Any]:
        return vars(self)

    def __str__(self) -> str:
        cells = [
            [f"{v:,}" if isinstance(v, int) else f"{v:.3g}" for v in row.values()]
            for row in self.rows
        ]
        return text_table([[name.replace("_", " ") for name in self.rows[0]], *cells])


def scale(arguments: Namespace) -> Scaling:
    if is_one_of_many():
        raise UsageError("`sparsefr scale` starts its own jobs. Run it without mpiexec or srun.")
    counts = [whole_number("ranks", count, 1) for count in arguments.ranks]
    if not arguments.output.parent.is_dir():
        raise UsageError(f"There is no folder {arguments.output.parent} for --output.")
    size = _first_size(arguments) if arguments.weak else 0
    smaller = _run(arguments, counts[0], size // 2, _BRIEF)  # it also fills the cache of kernels
    length, brief = {"steps": arguments.steps, "segments": arguments.segments}, smaller
    if size or not (arguments.steps or arguments.method != "differences"):
        brief = _run(arguments, counts[0], size, _BRIEF)
    in_time = _SECONDS / max(brief["timing"]["operators"] / _BRIEF["steps"], 1e-12)
    length["steps"] = arguments.steps or int(min(max(in_time, _FEWEST_STEPS), _MOST_STEPS))
    dimensions = _dimensions(arguments.weak, size, smaller, brief) if size else 1.0
    rows: list[dict[str, float]] = []
    for ranks in counts:
        result = _run(
            arguments, ranks, round(size * (ranks / counts[0]) ** (1 / dimensions)), length
        )
        timing, unknowns = result["timing"], result["settings"]["unknowns"]
        row = {"ranks": ranks, "unknowns": unknowns, "seconds_per_step": timing["seconds_per_step"]}
        row["efficiency"] = _core_time((rows or [row])[0]) / _core_time(row)
        rows.append(row | {name: timing[name] / timing["total"] for name in _SHARES})
        _write(Scaling("weak" if size else "strong", rows), arguments.output)  # the next may fail
    return Scaling("weak" if size else "strong", rows)


def _core_time(row: dict[str, float]) -> float:
    return row["seconds_per_step"] * row["ranks"] / row["unknowns"]


def _first_size(arguments: Namespace) -> int:
    given = {
        each.partition("=")[0].strip(): each.partition("=")[2].strip() for each in arguments.set
    }
    keyword = keywords_of(factory_for(arguments)).get(arguments.weak)
    size = str(given.get(arguments.weak, keyword and keyword.default))
    if not (size.isdigit() and int(size) > 1):
        raise UsageError(
            "--weak names a keyword of the system that sets its size. Give its first value, a "
            f"whole number above 1, as --set {arguments.weak}=64."
        )
    return int(size)


def _dimensions(name: str, size: int, half: dict[str, Any], whole: dict[str, Any]) -> float:
    growth = whole["settings"]["unknowns"] / half["settings"]["unknowns"]
    if growth <= 1:
        raise UsageError(f"The unknowns do not grow with {name}. Name another keyword as --weak.")
    return math.log(growth, size / (size // 2))


def _run(arguments: Namespace, ranks: int, size: int, length: dict[str, Any]) -> dict[str, Any]:
    """The JSON of one job. Its derivatives do not matter, and it may be too short for any."""
    flags = {name: getattr(arguments, name) for name in _PASSED_ON} | {"spinup": 20}
    if arguments.method == "differences":
        flags["steps"] = length["steps"]
    else:
        flags |= {"segments": length["segments"], "segment_steps": arguments.segment_steps}
    launcher = [*(words_of(arguments.launcher) or ["mpiexec"]), "-n", str(ranks)]
    if is_a_case(arguments):
        own = arguments.launcher and ranks > 1 and shlex.join(launcher)
        flags, launcher = flags | {"solver_ranks": ranks, "workers": 1, "launcher": own or None}, []
    pairs = [(name, value) for name, value in flags.items() if value is not None]
    for name in ("wrt", "parameter", "objective", "set"):
        pairs += [(name, value) for value in getattr(arguments, name) or ()]
    pairs += [("set", f"{arguments.weak}={size}")] * bool(size)
    command = [*launcher, sys.executable, "-m", "sparsefr", "run", arguments.system, "--json"]
    command += [f"--{name.replace('_', '-')}={value}" for name, value in pairs]
    try:
        job = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            env=environment_for_children(),
        )
    except OSError as error:
        raise UsageError(f"Cannot start {command[0]}: {error.strerror}. Give --launcher.") from None
    for line in job.stdout.splitlines():
        if line.startswith('{"'):  # a launcher may print lines of its own
            return dict(json.loads(line))
    last_words = "\n".join(job.stderr.splitlines()[-15:])
    kind = UsageError if job.returncode == 2 else RunError
    raise kind(f"The job on {ranks} rank(s) failed. The end of its output:\n{last_words}")


def _write(scaling: Scaling, stem: Path) -> None:
    from matplotlib.figure import Figure

    rows = scaling.rows
    with drafting(Path(f"{stem}.csv")) as draft, open(draft, "w", newline="") as file:
        csv.writer(file).writerows([list(rows[0]), *(row.values() for row in rows)])
    figure = Figure((9, 3.3), dpi=130, layout="constrained")
    (left, right), ranks = figure.subplots(1, 2), [str(row["ranks"]) for row in rows]
    left.plot(ranks, [row["efficiency"] for row in rows], "o-")
    left.axhline(1, color="grey", ls="--")
    left.set(xlabel="ranks", ylabel="efficiency", title=f"{scaling.kind} scaling", ylim=(0, None))
    for number, name in enumerate(_SHARES):
        below = [sum(row[other] for other in _SHARES[:number]) for row in rows]
        right.bar(ranks, [row[name] for row in rows], bottom=below, label=name.replace("_", " "))
    right.set(xlabel="ranks", ylabel="share of the time")
    right.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    with drafting(Path(f"{stem}.png")) as draft:
        figure.savefig(draft, format="png")
