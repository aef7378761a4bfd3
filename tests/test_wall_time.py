"""Solvers that hang or are slow. Each would take minutes, so these tests time nothing."""

import itertools
import signal
import sys
import time
from contextlib import suppress

import numpy as np
import psutil
import pytest
from support import TESTS, assert_matches, cli, finish, numbers, resumed_until_done, start, wait_for

import sparsefr
from sparsefr.adapters import from_executable, from_model, from_step
from sparsefr.job.stopping import parse_walltime
from sparsefr.storage.checkpoint_files import committed

RELAX = (
    'BEGIN { getline x < "state.in"; if (a > 1.01 && (getline line < flag) >= 0) '
    'system("touch hung; sleep 600"); for (i = 1; i <= n; i++) { x = x / 2 + a; '
    'printf "%.17g\\n", x > "objectives.out" }; printf "%.17g\\n", x > "state.out" }'
)


def circle(before_step):
    def step(x, p):
        before_step(p)
        return (2 * x + p["g"] * np.sin(x)) % (2 * np.pi)

    return from_step(step, [1.0], {"g": 0.3}, {"J": lambda x: np.cos(x[0])}, periods=[2 * np.pi])


def hanging_at(call):
    calls = itertools.count()
    return circle(lambda p: next(calls) == call and time.sleep(600))


def hanging_on_ranks():
    return hanging_at(20_000)


def program(folder=""):
    command = ["awk", "-v", "n={steps}", "-v", "a={a}", "-v", f"flag={folder}/hang", RELAX]
    return from_executable(command, [0.5], {"a": 1.0}, ["x"], workers=1, workdir=folder)


def differences(system, **job):
    return sparsefr.linear_response(system, method="differences", steps=60_000, **job)


def test_wall_times_as_people_write_them():
    texts = ["400", "90m", "1.5 H", "2d", "1-00:00:30", 7]
    assert [*map(parse_walltime, texts)] == [400, 5400, 5400, 172_800, 86_430, 7]


def test_a_hang_ends_at_the_wall_time_with_all_the_work_before_it(tmp_path):
    unbroken = differences(hanging_at(-1))
    with pytest.raises(sparsefr.Stopped, match="for the wall time"):
        differences(hanging_at(30_000), out=tmp_path, walltime=4)
    assert sparsefr.load(tmp_path, partial=True).settings["steps"] > 15_000
    assert numbers(differences(hanging_at(-1), out=tmp_path)) == numbers(unbroken)


def test_a_fast_response_that_hangs_keeps_its_last_checkpoint(tmp_path):
    def run(call, **job):
        return sparsefr.linear_response(hanging_at(call), method="covariance", segments=300, **job)

    unbroken = run(-1)
    with pytest.raises(sparsefr.Stopped, match="for the wall time"):
        run(6000, out=tmp_path, walltime=3, checkpoint_every=0.1)
    assert committed(tmp_path)
    assert numbers(run(-1, out=tmp_path)) == numbers(unbroken)


def test_jobs_that_can_save_nothing_do_not_requeue_for_ever(tmp_path):
    with pytest.raises(sparsefr.Stopped, match="for the wall time"):
        differences(hanging_at(50), out=tmp_path, walltime=1)
    with pytest.raises(sparsefr.RunError, match="longer --walltime"):
        differences(hanging_at(50), out=tmp_path, walltime=1)
    differences(hanging_at(-1), out=tmp_path)
    assert not (tmp_path / "run.stalled").exists()


def test_the_search_for_the_first_range_can_stop_at_each_brief_run(tmp_path):
    def run(**job):
        system = from_step(lambda x, p: x / 2 + p["a"] + p["b"], [1.0], {"a": 1, "b": 1e-3}, J)
        return sparsefr.linear_response(system, method="differences", steps=5000, spinup=99, **job)

    J = {"J": lambda x: x[0]}
    for _ in range(12):
        with pytest.raises(sparsefr.Stopped):
            run(out=tmp_path, walltime=0)
    assert not sparsefr.load(tmp_path, partial=True).averages[0].settings["bundles"]
    assert numbers(resumed_until_done(run, out=tmp_path)[0]) == numbers(run())


def test_a_slow_solver_takes_pieces_that_fit_the_wall_time(tmp_path):
    """Its first round would take 13 s. A job saves only what it has finished of that."""
    system, steps = circle(lambda p: p["g"] != 0.3 and time.sleep(1e-4)), []
    while len(steps) < 3:
        with suppress(sparsefr.Stopped):
            settings = {"method": "differences", "steps": 20_000_000, "spinup": 100}
            sparsefr.linear_response(system, out=tmp_path, walltime=2, **settings)
        orbits = sparsefr.load(tmp_path, partial=True).averages[0].settings["orbits"]
        steps += [sum(orbit["length"] for orbit in orbits)] * bool(orbits)
    assert 0 < steps[1] < steps[2]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_program_that_hangs_does_not_outlive_the_job(number, tmp_path):
    (tmp_path / "hang").touch()
    words = ["run", f"{__file__}:program", "--set", f"folder={tmp_path}", "--method=differences"]
    words += ["--steps=4000", "--out", tmp_path / "run"]
    job = start(sys.executable, "-m", "sparsefr", *words)
    wait_for(lambda: list(tmp_path.glob("sparsefr-run-*/hung")))
    children = psutil.Process(job.pid).children(recursive=True)
    job.send_signal(number)
    finish(job, 75 if number == signal.SIGTERM else -number, timeout=100)
    wait_for(lambda: not any(map(is_alive, children)), timeout=100)
    assert len(children) > 2 and committed(tmp_path / "run/differences")
    (tmp_path / "hang").unlink()
    cli(*words)
    assert_matches(sparsefr.load(tmp_path / "run").derivative["x", "a"], (2, 0), 1e-3)


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE


@pytest.mark.ranks
def test_ranks_that_hang_end_at_the_wall_time(tmp_path):
    words = ["run", f"{TESTS}/test_wall_time.py:hanging_on_ranks", "--method=differences"]
    words += ["--steps=2e5", "--out", tmp_path, "--walltime=10"]
    assert "for the wall time" in cli(*words, ranks=2, status=75, timeout=200).stderr
    assert committed(tmp_path / "differences")


@pytest.mark.parametrize("adapter", ["step", "model"])
def test_a_solver_that_hangs_at_its_first_step_is_cut_off_and_then_fails(adapter, tmp_path):
    def system():
        if adapter == "step":
            return from_step(lambda x, p: time.sleep(600), [0.5], {"a": 1.0}, {"J": np.sum})
        return from_model(dict, lambda model: time.sleep(600), {"a": 1.0}, {"J": len})

    with pytest.raises(sparsefr.Stopped, match="for the wall time"):
        sparsefr.linear_response(system(), out=tmp_path / "run", walltime=1)
    with pytest.raises(sparsefr.RunError, match="Two jobs in a row"):
        sparsefr.linear_response(system(), out=tmp_path / "run", walltime=1)
