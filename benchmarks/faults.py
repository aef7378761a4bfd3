"""Kill jobs at random moments, and check that no resumed run has lost anything. Then do the same
with solvers that hang, short wall times, full disks and damaged files.

Every other run keeps its number of ranks, and must give the unbroken result bit for bit. The rest
change it now and then. The plate's orbit is the same on any ranks, so they must agree closely.
"""

import argparse
import json
import os
import random
import resource
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import redirect_stdout, suppress
from functools import cache, partial
from pathlib import Path
from typing import IO

import numpy as np
import psutil

from sparsefr.cli.main import main as sparsefr_main
from sparsefr.migration.documents import newest_record
from sparsefr.storage.checkpoint_files import committed
from sparsefr.systems.plate import Plate

RUN = [sys.executable, "-m", "sparsefr", "run", f"{__file__}:Sleepy", "--json", "--set", "n=12"]
TANGENT = ("--method=covariance", "--segments=300")
DIFFERENCES = ("--method=differences", "--steps=400000")
RANKS = [1] * 20 + [2] * 3 + [3]
# MPICH's ranks would spin while they wait, and starve each other on a small machine.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "30")


class Sleepy(Plate):
    """It hangs at the call of this number, if the environment has one."""

    calls = 0

    def advance_segment(self, segment) -> None:
        self.calls += 1
        if self.calls == int(os.environ.get("HANGS_AT", 0)):
            time.sleep(1000)
        super().advance_segment(segment)


def command(ranks: int, *flags: str) -> list[str]:
    return [*["mpiexec", "-n", str(ranks)] * (ranks > 1), *RUN, *flags]


def result_of(ranks: int, *flags: str) -> dict:
    job = command(ranks, *flags)
    run = subprocess.run(job, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=600)
    if run.returncode or "damaged" in run.stderr:
        sys.exit(f"A resumed job failed, or found a damaged checkpoint:\n{run.stderr}")
    return {**json.loads(run.stdout), "timing": None}


unbroken = cache(result_of)


def newest_checkpoint(folder: Path) -> int:
    paths = committed(folder) + committed(folder / "differences")
    return max((int(path.name) for path in paths), default=0)


def progress(folder: Path) -> tuple[str, int, int]:
    """The stage of the newest checkpoint, its steps of spin-up, and its work since."""
    if found := newest_record(folder / "differences"):
        settings = found[0].settings
        return (
            "differences" if settings["orbits"] else "spin-up",
            settings["spinup"],
            settings["steps"],
        )
    if (found := newest_record(folder)) is None:
        return "start-up", 0, 0
    (settings, tables), manifest = found
    state = manifest["state"]
    stage = "pilot" if state["pilot"]["columns"] else "spin-up"
    if state["plan"]:
        stage = "pass 2" if state["passes"]["leg"] else "pass 1"
    stage = "results" if manifest["is_finished"] else stage
    return stage, settings["spinup"], len(tables["sensitivity"])


def kill_one_job(
    folder: Path, ranks: int, method: tuple[str, ...], rng: random.Random
) -> str | None:
    """Start the job and kill it. Returns what was killed, or None if it finished first."""
    # A checkpoint at every interface, so that most of the job's time is spent writing.
    arguments = [*method, "--out", str(folder), "--checkpoint-every=0"]
    with tempfile.NamedTemporaryFile("w+") as log:
        job = start(ranks, arguments, log)
        killed = kill_soon(job, folder, ranks, method, rng)
        text = Path(log.name).read_text()
    if "damaged" in text or "sparsefr: error" in text or "Traceback" in text:
        sys.exit(f"A job did not resume cleanly:\n{text}")
    return killed


def start(ranks: int, arguments: list[str], log: IO[str], prepare=lambda: None) -> psutil.Process:
    """A serial job is forked from this process, which saves it a second of imports."""
    if ranks > 1:
        return psutil.Popen(
            command(ranks, *arguments), stdin=subprocess.DEVNULL, stdout=log, stderr=log
        )
    if pid := os.fork():
        return psutil.Process(pid)
    sys.stdout = sys.stderr = log
    prepare()
    status = sparsefr_main([*RUN[3:], *arguments])
    with suppress(OSError):
        log.flush()
    os._exit(status)


def kill_soon(
    job: psutil.Process, folder: Path, ranks: int, method: tuple[str, ...], rng: random.Random
) -> str | None:
    goal = newest_checkpoint(folder) + rng.randrange(-4, 45 if method == TANGENT else 5)
    time.sleep(
        rng.uniform(0, 0.1 if ranks == 1 else 1)
    )  # at times, the kill comes while it is starting up
    while _is_alive(job) and newest_checkpoint(folder) < goal:
        time.sleep(0.004)
    time.sleep(rng.uniform(0, 0.01))

    family, victims = [], []
    with suppress(psutil.NoSuchProcess):
        family = victims = [job, *job.children(recursive=True)]
        workers = [process for process in family[1:] if "sparsefr" in process.cmdline()]
        victims = [rng.choice(workers)] if workers and rng.random() < 0.5 else family
    for victim in victims:
        with suppress(psutil.NoSuchProcess):
            victim.kill()
    status = job.wait(timeout=120)
    while any(p.is_running() and _is_alive(p) for p in family):
        time.sleep(0.01)
    return None if status == 0 else "whole job" if victims is family else "one rank"


def _is_alive(process: psutil.Process) -> bool:
    """A process shows as a zombie once its first thread ends, but the others hold its locks."""
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1
    return False


def derivatives(result: dict) -> list[float]:
    return [entry["value"] for row in result["derivative"].values() for entry in row.values()]


def one_run(folder: Path, most: int, number: int, rng: random.Random, seen: Counter) -> int:
    changes_ranks, method = number % 2 == 0, DIFFERENCES if number % 5 == 4 else TANGENT
    ranks, kills, before = rng.choice(RANKS[:-1]), 0, progress(folder)
    while kills < most and (killed := kill_one_job(folder, ranks, method, rng)):
        after, following = progress(folder), ranks
        if changes_ranks and rng.random() < 0.25:  # each change costs up to a leg of pass 1
            following = rng.choice(RANKS)
        if after[1] < before[1] or after[2] < before[2]:
            sys.exit(f"A kill lost work: the run went from {before} to {after}.")
        seen.update([killed, f"in {after[0]}"])
        seen["during a write"] += any(folder.rglob("*.partial"))
        seen["followed by other ranks"] += following != ranks
        ranks, kills, before = following, kills + 1, after
    result = result_of(ranks, *method, "--out", str(folder))
    gap = np.abs(np.subtract(derivatives(result), derivatives(unbroken(ranks, *method)))).max()
    if gap > 1e-6 or not (changes_ranks or result == unbroken(ranks, *method)):
        sys.exit(f"A run resumed to another result, {gap:.1e} away.")
    return kills


def fill_the_disk(room: int) -> None:
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))


def damage(folder: Path, rng: random.Random) -> None:
    homes = [home for home in (folder, folder / "differences") if (home / "checkpoints").exists()]
    paths = sorted(p for home in homes for p in (home / "checkpoints").rglob("*") if p.is_file())
    for path in rng.sample(paths, min(len(paths), 1)):
        data = path.read_bytes()
        place = rng.randrange(len(data) or 1)
        flipped = data[:place] + bytes(~byte & 255 for byte in data[place : place + 1])
        path.write_bytes(flipped + data[place + 1 :] * rng.randrange(2))


def suffer(fault: str, folder: Path, method: tuple[str, ...], rng: random.Random) -> bool:
    """Run one job with this fault. Returns whether it finished all the same."""
    walltime = rng.uniform(1.3, 1.8) * (4 if (folder / "run.stalled").exists() else 1)
    hangs_at = str(rng.randrange(1, 60))
    arguments = [
        *method,
        "--out",
        str(folder),
        "--checkpoint-every=0",
        f"--walltime={walltime:.2f}",
    ]
    prepare = {
        "hang": partial(os.environ.update, HANGS_AT=hangs_at),
        "full disk": partial(fill_the_disk, rng.randrange(2000, 20_000)),
    }
    before, began = progress(folder), time.monotonic()
    if fault == "damage":
        damage(folder, rng)
    with tempfile.NamedTemporaryFile("w+") as log:
        status = start(1, arguments, log, prepare.get(fault, lambda: None)).wait(timeout=120)
        text = Path(log.name).read_text()
    is_explained = status == 1 and (fault == "full disk" or "Two jobs in a row" in text)
    if "Traceback" in text or not (status in (0, 75) or is_explained):
        sys.exit(f"With the fault '{fault}', a job ended with status {status}:\n{text}")
    if status and time.monotonic() - began > walltime + 1:
        sys.exit(f"With the fault '{fault}', a job ran past its wall time:\n{text}")
    if fault != "damage" and any(np.less(progress(folder)[1:], before[1:])):
        sys.exit(
            f"The fault '{fault}' lost work: the run went from {before} to {progress(folder)}."
        )
    return status == 0


def run_with_faults(folder: Path, number: int, rng: random.Random, seen: Counter) -> None:
    method = (TANGENT, DIFFERENCES)[number % 2]
    while True:
        seen[fault := rng.choice(["hang", "wall time", "full disk", "damage"])] += 1
        if suffer(fault, folder, method, rng):
            break
    stored = json.loads((folder / "result.json").read_text())
    gap = np.abs(np.subtract(derivatives(stored), derivatives(unbroken(1, *method)))).max()
    if gap > 1e-9:
        sys.exit(f"After its faults, a run gave another result, {gap:.1e} away.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--faults", type=int, default=100, help="of the other kinds")
    options, rng = parser.parse_args(), random.Random(0)
    wanted = options.kills
    with tempfile.TemporaryDirectory() as name, redirect_stdout(sys.stderr):  # loads the kernels
        sparsefr_main([*RUN[3:], *TANGENT, "--out", name])
    kills, runs, seen = 0, 0, Counter[str]()
    while kills < wanted:
        with tempfile.TemporaryDirectory() as name:
            kills += one_run(Path(name), wanted - kills, runs, rng, seen)
        runs += 1
        print(f"{kills} kills in {runs} run(s)", file=sys.stderr, flush=True)
    print(f"{kills} kills in {runs} runs, and nothing lost: {dict(sorted(seen.items()))}")
    runs, seen = 0, Counter[str]()
    while seen.total() < options.faults:
        with tempfile.TemporaryDirectory() as name:
            run_with_faults(Path(name), runs := runs + 1, rng, seen)
    print(f"{seen.total()} other faults in {runs} runs, and nothing lost: {dict(seen)}")


if __name__ == "__main__":
    main()
