"""Kill jobs at random moments, and check that each resumes to the unbroken result, bit for bit."""

import argparse
import json
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil

RUN = [
    sys.executable,
    "-m",
    "sparsefr",
    "run",
    "plate",
    "--json",
    "--set",
    "n=24",
    "--segments=150",
]
JOB = ["mpiexec", "-n", "2", *RUN]


def result_of(command: list[str]) -> dict[str, object]:
    run = subprocess.run(command, capture_output=True, text=True, timeout=600)
    if run.returncode or "Warning: Checkpoint" in run.stderr:
        sys.exit(f"A resumed job failed, or found a damaged checkpoint:\n{run.stderr}")
    return {**json.loads(run.stdout), "timing": None}


def newest_checkpoint(folder: Path) -> int:
    return max((int(p.name) for p in folder.glob("checkpoints/*") if p.name.isdigit()), default=0)


def kill_one_job(folder: Path, rng: random.Random) -> str | None:
    """Start the job and kill it. Returns what was killed, or None if it finished first."""
    # A checkpoint at every interface, so that most of the job's time is spent writing.
    command = [*JOB, "--out", str(folder), "--checkpoint-every=0"]
    job = subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    )
    goal = newest_checkpoint(folder) + rng.randrange(-10, 90)  # at times, while it is starting up
    time.sleep(rng.uniform(0.2, 1.0))
    while job.poll() is None and newest_checkpoint(folder) < goal:
        time.sleep(0.002)
    time.sleep(rng.uniform(0, 0.01))

    family, victims = [], []
    with suppress(psutil.NoSuchProcess):
        launcher = psutil.Process(job.pid)
        family = [launcher, *launcher.children(recursive=True)]
        ranks = [process for process in family[1:] if "sparsefr" in process.cmdline()]
        victims = [rng.choice(ranks)] if ranks and rng.random() < 0.5 else family
    for victim in victims:
        with suppress(psutil.NoSuchProcess):
            victim.kill()
    log = job.communicate(timeout=120)[1]
    if "Warning: Checkpoint" in log or "sparsefr: error" in log:
        sys.exit(f"A job did not resume cleanly:\n{log}")
    while any(p.is_running() and _is_alive(p) for p in family):
        time.sleep(0.01)
    return None if job.returncode == 0 else "one rank" if len(victims) == 1 else "the whole job"


def _is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    wanted, rng = parser.parse_args().kills, random.Random(0)
    unbroken, kills, runs, in_writes = result_of(JOB), Counter[str](), 0, 0
    while kills.total() < wanted:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            while kills.total() < wanted and (killed := kill_one_job(folder, rng)):
                kills[killed] += 1
                in_writes += any(folder.rglob("*.partial"))
            if result_of([*JOB, "--out", name]) != unbroken:
                sys.exit(f"Run {runs} resumed to another result.")
            runs += 1
    print(f"{dict(kills)} killed over {runs} runs, {in_writes} with a write under way: all bitwise")


if __name__ == "__main__":
    main()
