import json
import resource
import shutil
import signal
import sys

import numpy as np
import psutil
import pytest
from models import Circle, Doubling, NoisyCircle, Relaxation
from support import (
    CIRCLE,
    ROOT,
    SOLENOID,
    TESTS,
    assert_matches,
    cli,
    cli_json,
    contents,
    finish,
    numbers,
    python,
    start,
    wait_for,
)

import sparsefr
from sparsefr.storage.checkpoints import committed
from sparsefr.systems.lorenz63 import Lorenz63
from sparsefr.systems.solenoid import Solenoid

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
        (Lorenz63, {"unstable_dim": 1, "spinup": 250}),
        (Relaxation, {"unstable_dim": 0, "segment_steps": 20, "spinup": 0}),
    ],
)
def test_stopping_at_every_interface_changes_no_bit(make, settings, tmp_path):
    stages = set()
    while True:
        try:
            result = sparsefr.linear_response(
                make(), segments=30, out=tmp_path, walltime=0, **settings
            )
            break
        except sparsefr.Stopped as stop:
            stages.add(str(stop).partition(" in ")[2].partition(",")[0])
    assert {"pass 1", "pass 2"} <= stages
    assert numbers(result) == numbers(sparsefr.linear_response(make(), segments=30, **settings))
    assert len(committed(tmp_path)) == 2


@pytest.mark.parametrize("settings", [{}, {"method": "fast-response", "window": 3}])
@pytest.mark.parametrize("stops", [None, 20, 70])
def test_more_segments_extend_a_run(settings, stops, tmp_path):
    if stops:
        stop_after(stops, tmp_path, **settings)
    else:
        run(tmp_path, **settings)
    assert numbers(run(tmp_path, segments=90, **settings)) == numbers(run(segments=90, **settings))


def test_extending_does_not_redo_pass_one_and_a_finished_run_computes_nothing(tmp_path):
    class Counting(Circle):
        steps = 0

        def step(self, x):
            self.steps += 1
            return super().step(x)

    steps = []
    for segments in (100, 100, 110):
        run(tmp_path, system := Counting(), segments=segments, unstable_dim=1)
        steps.append(system.steps)
    assert steps[1:] == [1, 1 + 4 * (10 + 110)]  # one step identifies the system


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
    with pytest.raises(sparsefr.UsageError, match=r"something else.*thesis\.tex"):
        run(tmp_path)
    assert list(tmp_path.iterdir()) == [tmp_path / "thesis.tex"]
    run(newer := tmp_path / "newer")
    description = json.loads((newer / "run.json").read_text())
    (newer / "run.json").write_text(json.dumps({**description, "format_version": 2}))
    for attempt in (run, sparsefr.load):
        with pytest.raises(sparsefr.UsageError, match="format version 2, newer"):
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
        with pytest.raises(sparsefr.RunError, match=r"Cannot write .*tables\.npz"):
            run(tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(tmp_path) == before
    assert numbers(run(tmp_path)) == numbers(run())


def test_an_unwritable_folder_is_found_before_the_spin_up(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(sparsefr.RunError, match="Cannot write"):
        run(tmp_path / "file" / "run", spinup=10**12)


def test_a_solver_with_round_off_noise_runs_on_a_stored_orbit(tmp_path):
    settings = {"segments": 5000, "unstable_dim": 1, "window": 5}
    stop_after(3, tmp_path, NoisyCircle(), **settings)
    result = run(tmp_path, NoisyCircle(), **settings)
    assert (result.verdict, result.settings["store_orbit"]) == ("reliable", True)
    value, error = vars(result.derivative["cos", "g"]).values()
    assert error < 0.02
    assert abs(value - CIRCLE[0]) < 5 * error  # the noise is unseeded, so each run is a new draw


def test_noise_that_shows_only_in_the_replay_falls_back_to_a_stored_orbit(tmp_path):
    class Rare(Circle):
        calls = 0

        def step(self, x):
            self.calls += 1
            return super().step(x) + 1e-14 * (self.calls == 300)

    result = run(tmp_path, Rare(), unstable_dim=1)
    assert result.settings["store_orbit"]
    assert result.derivative == run(system=Circle(), unstable_dim=1).derivative


def test_a_stored_orbit_gives_the_replayed_result_and_is_checked(tmp_path):
    assert run(tmp_path, store_orbit=True).derivative == run().derivative
    (tmp_path / "orbit/rank-00000.bin").write_bytes(bytes(range(200)))
    with pytest.raises(sparsefr.RunError, match=r"stored orbit .* damaged"):
        run(tmp_path, store_orbit=True, segments=50)


def test_merging_a_job_array(tmp_path):
    folders = [tmp_path / str(seed) for seed in range(4)]
    for seed, folder in enumerate(folders):
        sparsefr.linear_response(Solenoid(), segments=5000 + 500 * seed, seed=seed, out=folder)
    merged = cli_json("merge", *folders)
    assert (merged["verdict"], merged["settings"]["ensemble"]) == ("reliable", 4)
    assert_matches(merged["derivative"]["phi"]["gamma"], SOLENOID, 0.009)
    with pytest.raises(sparsefr.UsageError, match="share seed 0"):
        sparsefr.merge(folders[:1] * 2)
    run(tmp_path / "other")
    with pytest.raises(sparsefr.UsageError, match="unknowns"):
        sparsefr.merge([folders[1], tmp_path / "other"])


def test_seeds_give_different_orbits_from_one_initial_state():
    first, second = (run(seed=seed, initial_state=[0.0, 1.0, 2.0], spinup=100) for seed in (1, 2))
    assert abs(np.corrcoef(first.series[0].objectives.T, second.series[0].objectives.T)[0, 1]) < 0.4


PLATE = [
    "run",
    "plate",
    "--set",
    "n=6",
    "rotors=2",
    "--segments=1500",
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
    assert "ranks is" in cli(*command, ranks=3, status=2).stderr
    assert numbers(cli_json(*command, ranks=ranks)) == numbers(cli_json(*PLATE, ranks=ranks))


@pytest.mark.ranks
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
    assert "all bitwise" in python(ROOT / "benchmarks/faults.py", "--kills=5").stdout


@pytest.mark.parametrize("version", [1])
def test_folders_of_every_released_format_open(version, tmp_path):
    samples = shutil.copytree(TESTS / f"data/format-{version}", tmp_path / "samples")
    stored = json.loads((samples / "finished/result.json").read_text())
    assert sparsefr.load(samples / "finished").to_dict() == stored
    assert sparsefr.load(samples / "finished", window=2).settings["window"] == 2
    assert "unfinished" in sparsefr.load(samples / "unfinished", partial=True).warnings[0]
    resumed = sparsefr.linear_response(Doubling(), out=samples / "unfinished", **Doubling.settings)
    for part in ("shadowing", "unstable"):
        assert resumed.to_dict()[part]["x"]["g"] == pytest.approx(stored[part]["x"]["g"], rel=1e-9)
