import json
import resource
import signal
import sys
import warnings
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from models import Circle, NoisyCircle, Relaxation
from support import (
    CIRCLE,
    ROOT,
    assert_matches,
    cli,
    cli_json,
    contents,
    finish,
    numbers,
    python,
    resumed_until_done,
    start,
    wait_for,
)

import sparsefr
from sparsefr.storage import files
from sparsefr.storage.checkpoint_files import committed
from sparsefr.systems.lorenz63 import Lorenz63
from sparsefr.systems.solenoid import Solenoid
from sparsefr.version import FORMAT_VERSION

SMALL = {"segments": 40, "segment_steps": 4, "unstable_dim": 2, "spinup": 10}


def run(out=None, system=None, **changes):
    return sparsefr.linear_response(system or Solenoid(dim=3), out=out, **{**SMALL, **changes})


def stop_after(interfaces, *arguments, **changes):
    for _ in range(interfaces):
        with pytest.raises(sparsefr.Stopped):
            run(*arguments, walltime=0, **changes)


@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (lambda: Solenoid(dim=3), {"method": "fast-response"}),
        (Lorenz63, {"unstable_dim": 1, "segment_steps": 50, "spinup": 250}),
        (Relaxation, {"unstable_dim": 0, "segment_steps": 20, "spinup": 0}),
    ],
)
def test_stopping_at_every_interface_changes_no_bit(make, settings, tmp_path):
    stages = set()
    while True:
        try:
            result = sparsefr.linear_response(
                make(), segments=14, out=tmp_path, walltime=0, **settings
            )
            break
        except sparsefr.Stopped as stop:
            stages.add(str(stop).partition(" in ")[2].partition(",")[0])
    assert {"pass 1", "pass 2"} <= stages
    assert numbers(result) == numbers(sparsefr.linear_response(make(), segments=14, **settings))
    assert len(committed(tmp_path)) == 3  # the last two, and the fork


@pytest.mark.parametrize("settings", [{}, {"method": "fast-response", "window": 3}])
@pytest.mark.parametrize("stops", [None, 20, 70])
def test_more_segments_extend_a_run(settings, stops, tmp_path):
    if stops:
        stop_after(stops, tmp_path, **settings)
    else:
        run(tmp_path, **settings)
    assert numbers(run(tmp_path, segments=90, **settings)) == numbers(run(segments=90, **settings))


def test_the_reported_time_is_the_time_that_passed(tmp_path, monkeypatch):
    """On a clock that moves only in the solver, over every orbit, job and confirmation."""
    calls = [0]

    class Counted(Relaxation):
        def step(self, x):
            calls[0] += 1
            return super().step(x)

    for module in ("job.stopwatch", "parallel.timing"):
        monkeypatch.setattr(f"sparsefr.{module}.perf_counter", lambda: calls[0])
    settings = {"ensemble": 2, "segments": 30, "out": tmp_path}
    result = sparsefr.linear_response(Counted(), **settings)
    assert result.settings["confirmation"]
    assert result.timing["total"] == calls[0] > 0
    longer = sparsefr.linear_response(Counted(), **{**settings, "segments": 40})
    assert longer.timing["total"] == pytest.approx(calls[0], rel=0.1)


def test_load_and_another_window(tmp_path):
    result = run(tmp_path, segments=400)
    assert sparsefr.load(tmp_path).to_dict() == result.to_dict()
    assert numbers(sparsefr.load(tmp_path, window=7)) == numbers(run(segments=400, window=7))
    script = "import sys, sparsefr; sparsefr.load(sys.argv[1], window=2); print(*sys.modules)"
    assert not {"mpi4py", "petsc4py", "numba"} & set(python("-c", script, tmp_path).stdout.split())


def test_the_final_state_starts_the_next_run(tmp_path):
    run(tmp_path)
    following = run(initial_state=tmp_path / "final_state.npy", spinup=0).series[0].objectives
    np.testing.assert_array_equal(following, run(segments=80).series[0].objectives[160:])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"seed": 1}, "other settings: seed is 0 there and 1 here"),
        ({"window": 3}, "window is left out there"),
        ({"segments": 30}, "extended but not shortened"),
        ({"system": Solenoid(dim=3, gamma=0.11)}, "another system: parameters"),
        ({"system": Solenoid(dim=4)}, "unknowns is 3 there and 4 here"),
        (
            {"system": type("Solenoid", (Solenoid,), {"observe": lambda self, x: x[:1]})(dim=3)},
            "other numbers",
        ),
        ({"initial_state": [0.0, 1.0, 2.0]}, "initial_state"),
    ],
)
@pytest.mark.parametrize("finished", [False, True])
def test_another_run_is_refused_and_the_folder_untouched(changes, words, finished, tmp_path):
    run(tmp_path) if finished else stop_after(5, tmp_path)
    before = contents(tmp_path)
    with pytest.raises(sparsefr.UsageError, match=words):
        run(tmp_path, **changes)
    assert contents(tmp_path) == before


def test_foreign_folders_and_newer_formats_are_refused(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(sparsefr.UsageError, match=r"something other than.*thesis\.tex"):
        run(tmp_path)
    assert list(tmp_path.iterdir()) == [tmp_path / "thesis.tex"]
    run(newer := tmp_path / "newer")
    description = json.loads((newer / "run.json").read_text())
    (newer / "run.json").write_text(
        json.dumps({**description, "format_version": FORMAT_VERSION + 1})
    )
    for attempt in (run, sparsefr.load):
        with pytest.raises(
            sparsefr.UsageError, match=f"format version {FORMAT_VERSION + 1}, newer"
        ):
            attempt(newer)


@pytest.mark.parametrize("name", ["manifest.json", "tables.npz", "rank-00000.npz"])
@pytest.mark.parametrize("damage", ["truncate", "flip", "remove"])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(name, damage, tmp_path):
    stop_after(4, tmp_path)
    path = committed(tmp_path)[0] / name
    data = bytearray(path.read_bytes())
    data[len(data) // 3] ^= 1
    path.unlink()
    if damage != "remove":
        path.write_bytes(data if damage == "flip" else data[:100])
    with pytest.warns(RuntimeWarning, match="Falling back to the one before"):
        assert numbers(run(tmp_path)) == numbers(run())
    assert len(list(tmp_path.glob("checkpoints/*.damaged/*"))) == 2 + (damage != "remove")


@pytest.mark.parametrize("name", ["manifest.json", "tables.npz", "rank-00000.npz"])
def test_a_checkpoint_that_cannot_be_read_is_never_taken_for_damaged(name, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_PAUSES", (0, 0))
    stop_after(4, tmp_path)
    path, before = committed(tmp_path)[0] / name, contents(tmp_path)
    path.rename(aside := tmp_path / "aside")
    path.symlink_to("/proc/self/mem")  # which opens, and then fails each read with EIO
    with pytest.raises(sparsefr.RunError, match=r"Input/output error\. Nothing was changed"):
        run(tmp_path)
    aside.replace(path)
    assert contents(tmp_path) == before

    path.rename(aside)
    path.symlink_to("/proc/self/mem")
    monkeypatch.setattr(files, "time", SimpleNamespace(sleep=lambda _: aside.replace(path)))
    with warnings.catch_warnings(action="error"):
        assert numbers(run(tmp_path)) == numbers(run())


def test_a_stopped_extension_leaves_the_finished_result(tmp_path, capsys):
    result = run(tmp_path)
    stop_after(50, tmp_path, segments=200)
    assert sparsefr.load(tmp_path).to_dict() == result.to_dict()
    assert "of 200" in sparsefr.load(tmp_path, partial=True).warnings[0]
    assert run(tmp_path).to_dict() == result.to_dict()
    assert "This is its stored result" in capsys.readouterr().err
    assert numbers(run(tmp_path, segments=200)) == numbers(run(segments=200))


def test_lyapunov_and_sweep_resume_from_their_folders(tmp_path, capsys):
    tools = {
        "lyapunov": lambda **job: sparsefr.lyapunov(Solenoid(dim=3), segments=40, spinup=9, **job),
        "sweep": lambda **job: sparsefr.sweep(
            Solenoid(dim=3), "gamma", [0.1, 0.2], steps=20, tangents=1, **SMALL, **job
        ),
    }
    for name, tool in tools.items():
        resumed, stops = resumed_until_done(tool, out=tmp_path / name)
        assert stops > 40
        assert repr(resumed) == repr(tool()) == repr(sparsefr.load(tmp_path / name))
        assert repr(tool(out=tmp_path / name)) == repr(resumed)
        assert "stored result" in capsys.readouterr().err
    longer = {"system": Solenoid(dim=3), "segments": 90, "spinup": 9}
    extended = sparsefr.lyapunov(**longer, out=tmp_path / "lyapunov")
    assert extended.to_dict() == sparsefr.lyapunov(**longer).to_dict()
    with pytest.raises(sparsefr.UsageError, match="is from `sparsefr sweep`"):
        run(tmp_path / "sweep")


def test_a_damaged_result_is_restored(tmp_path):
    result = run(tmp_path)
    (tmp_path / "series.npz").write_bytes(b"PK")
    with pytest.raises(sparsefr.RunError, match="damaged"):
        sparsefr.load(tmp_path)
    with pytest.warns(RuntimeWarning, match="Restoring"):
        assert numbers(run(tmp_path)) == numbers(result)


def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path):
    stop_after(3, tmp_path)
    before, limits = contents(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4200, limits[1]))
    try:
        with pytest.raises(sparsefr.RunError, match=r"Cannot write .*\.npz"):
            run(tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    notice = {tmp_path / "progress.json": None}  # it follows the job, and no resumed run reads it
    assert contents(tmp_path) | notice == before | notice
    assert numbers(run(tmp_path)) == numbers(run())


def test_an_unwritable_folder_is_found_before_the_spin_up(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(sparsefr.RunError, match="Cannot write"):
        run(tmp_path / "file" / "run", spinup=10**12)


def test_a_solver_with_round_off_noise_runs_on_a_stored_orbit(tmp_path):
    settings = {"segments": 5000, "unstable_dim": 1, "window": 5}
    stop_after(3, tmp_path, NoisyCircle(), **settings)
    result = run(tmp_path, NoisyCircle(seed=1), **settings)
    assert (result.verdict, result.settings["store_orbit"]) == ("reliable", True)
    assert_matches(result.derivative["cos", "g"], CIRCLE, 0.02)


def test_noise_that_shows_only_in_the_replay_falls_back_to_a_stored_orbit(tmp_path):
    class Rare(Circle):
        calls = 0

        def step(self, x):
            return super().step(x) + 1e-14 * (self.calls == 100)

        def apply_gradient(self, e):  # pass 1 has no use for it
            self.calls += 1
            return super().apply_gradient(e)

    result = run(tmp_path, Rare(), unstable_dim=1)
    assert result.settings["store_orbit"]
    np.testing.assert_array_equal(
        result.series[0].objectives[:8],
        run(system=Circle(), unstable_dim=1).series[0].objectives[:8],
    )
    assert len(result.series[0].trace) == SMALL["segments"]


def test_a_stored_orbit_gives_the_replayed_result_and_covers_about_a_leg(tmp_path):
    settings = {"segments": 1500, "checkpoint_every": 0.05}
    assert run(tmp_path, store_orbit=True, **settings).derivative == run(**settings).derivative
    assert 0 < len(list(tmp_path.glob("orbit/*"))) <= 5


def test_a_damaged_stored_orbit_is_computed_again(tmp_path):
    stop_after(50, tmp_path, store_orbit=True)
    (tmp_path / "orbit/rank-00000-000000.bin").write_bytes(bytes(range(200)))
    with pytest.warns(RuntimeWarning, match="stored orbit is missing or damaged"):
        found = run(tmp_path, store_orbit=True).derivative["phi", "gamma"]
    assert found.value == pytest.approx(run().derivative["phi", "gamma"].value, rel=1e-6)


@pytest.mark.parametrize("state", [[0.0, 1.0, 2.0], [0.0, 0.0, 0.0]])
def test_seeds_give_different_orbits_from_one_initial_state(state):
    first, second = (run(seed=seed, initial_state=state, spinup=100) for seed in (1, 2))
    assert abs(np.corrcoef(first.series[0].objectives.T, second.series[0].objectives.T)[0, 1]) < 0.4


PLATE = [
    "run",
    "plate",
    "--set",
    "n=6",
    "rotors=2",
    "--segments=600",
    "--segment-steps=3",
    "--checkpoint-every=0.05",
]


@pytest.mark.parametrize("ranks", [None, pytest.param(2, marks=pytest.mark.ranks)])
def test_signals_and_the_lock(ranks, tmp_path):
    command = [*PLATE, "--out", tmp_path]
    for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
        before = committed(tmp_path)
        job = start(sys.executable, "-m", "sparsefr", *command, "--checkpoint-every=0", ranks=ranks)
        wait_for(lambda: committed(tmp_path)[:1] != before[:1])  # noqa: B023
        started = psutil.Process(job.pid)
        workers = started.children(recursive=True)[-2:] or [started]
        if number == signal.SIGUSR1:
            for worker in workers:
                worker.suspend()
            assert "Another job is running" in cli(*command, ranks=ranks, status=1).stderr
            for worker in workers:
                worker.resume()
        # Open MPI's launcher passes on only SIGUSR1 as it is. On the others it ends the job itself.
        is_open_mpi = ranks and "OMPI_COMM_WORLD_SIZE" in workers[-1].environ()
        (workers[-1] if is_open_mpi and number != signal.SIGUSR1 else job).send_signal(number)
        assert "Stopped by a signal" in finish(job, status=75).stderr
    assert (
        "for the wall time" in cli(*command, "--walltime=00:00:00", ranks=ranks, status=75).stderr
    )
    assert numbers(cli_json(*command, ranks=ranks)) == numbers(cli_json(*PLATE, ranks=ranks))


@pytest.mark.ranks
@pytest.mark.long
def test_an_ensemble_of_distributed_orbits_resumes(tmp_path):
    command = [*PLATE, "--segments=60", "--ensemble=2"]
    cli(*command, "--out", tmp_path, "--walltime=00:00:00", ranks=3, status=75)
    result = cli_json(*command, "--out", tmp_path, ranks=3)
    assert (
        numbers(result) == numbers(cli_json(*command, ranks=3)) == numbers(sparsefr.load(tmp_path))
    )
    assert np.load(tmp_path / "member-0000/final_state.npy").shape == (38,)


@pytest.mark.ranks
def test_a_few_kills_of_the_fault_campaign():
    assert "nothing lost" in python(ROOT / "benchmarks/faults.py", "--kills=5", "--faults=0").stdout


@pytest.mark.long
@pytest.mark.ranks
def test_one_run_through_the_campaigns_other_faults():
    output = python(ROOT / "benchmarks/faults.py", "--kills=0", "--faults=1").stdout
    assert "other faults in 1 runs, and nothing lost" in output
