import os
import sys

import numpy as np
import psutil
import pytest
from support import SOLENOID, TESTS, assert_matches, cli, cli_json, python, start

pytestmark = pytest.mark.ranks
RANKS = TESTS / "ranks.py"


@pytest.mark.parametrize("ranks", [1, 2, 3, 5])
def test_tsqr_halo_and_blocks(ranks):
    python(RANKS, "tsqr_properties", "tsqr_traffic", "halo", "blocks_live_in_petsc", ranks=ranks)


def test_errors_and_results_reach_every_rank():
    python(
        RANKS,
        "faults_raise_everywhere",
        "same_result_everywhere",
        "a_wrong_shape_in_one_ranks_rhs_is_named_by_check",
        ranks=2,
    )


@pytest.mark.parametrize("check", ["driven_systems", "model_objects", "wholes_are_refused"])
def test_time_and_model_objects(check):
    python(RANKS, check, ranks=2)


def test_ranks_are_spared_threads_memory_and_series():
    python(
        RANKS,
        "mpi_starts_without_threads",
        "the_memory_guard_counts_other_groups",
        "only_rank_0_gets_every_series",
        ranks=2,
    )


@pytest.mark.parametrize(("n", "counts"), [(7, [2, 3]), (3, [4])], ids=["uneven", "empty rank"])
def test_any_number_of_ranks_gives_the_serial_answer(n, counts):
    command = ["run", "plate", "--set", f"n={n}", "rotors=3", "--segments=30", "--spinup=20"]
    command += ["--segment-steps=4", "--unstable-dim=3", "--window=3", "--method=covariance"]
    serial = cli_json(*command)
    for ranks in counts:
        parallel = cli_json(*command, ranks=ranks)
        for part in ("shadowing", "unstable"):
            for objective, row in serial[part].items():
                for parameter, estimate in row.items():
                    assert parallel[part][objective][parameter] == pytest.approx(estimate, abs=1e-9)
        np.testing.assert_allclose(parallel["lyapunov"], serial["lyapunov"], atol=1e-10)


@pytest.mark.parametrize(
    "system", [["kuramoto", "--set", "n=5", "length=6"], ["kolmogorov", "--set", "n=10"]]
)
@pytest.mark.long
def test_distributed_flows_match_the_serial_run(system, tmp_path):
    unknowns = 5 if system[0] == "kuramoto" else 300
    np.save(tmp_path / "x.npy", 0.3 * np.sin(np.arange(unknowns) ** 2))
    command = ["run", *system, "--initial-state", tmp_path / "x.npy", "--spinup=0"]
    command += ["--unstable-dim=3", "--segment-steps=3", "--segments=12", "--method=covariance"]
    serial, parallel = cli_json(*command), cli_json(*command, ranks=3)
    for objective, row in serial["shadowing"].items():
        for parameter, estimate in row.items():
            assert parallel["shadowing"][objective][parameter] == pytest.approx(estimate, rel=1e-6)
    assert cli_json("check", *system, ranks=2)["ok"]


def test_a_distributed_flows_unstable_part_is_the_serial_one(tmp_path):
    np.save(tmp_path / "x.npy", np.sin(np.arange(47) ** 2))
    command = ["run", "kuramoto", "--set", "n=47", "length=48", "--method=covariance"]
    command += ["--initial-state", tmp_path / "x.npy", "--spinup=3000", "--unstable-dim=7"]
    command += ["--segment-steps=50", "--segments=60"]
    for ranks in (1, 2):
        cli(*command, "--out", tmp_path / str(ranks), ranks=ranks)
    serial, split = (np.load(tmp_path / name / "series.npz")["trace"] for name in "12")
    assert serial.std() > 0.1
    np.testing.assert_allclose(split, serial, atol=1e-6 * np.abs(serial).max())


def test_an_exception_on_one_rank_ends_the_job_with_its_traceback():
    run = cli("run", f"{TESTS}/faulty.py:faulty_plate", ranks=2, status=1, timeout=120)
    assert "rank 1 failed" in run.stderr
    assert run.stderr.count("TypeError: the solver's own mistake") == 1
    assert "in apply_jacobian" in run.stderr


def test_bad_usage_is_said_once():
    run = cli("run", "plate", "--wrt", "gama", ranks=2, status=2)
    assert run.stderr.count("Did you mean 'gamma'?") == 1


def test_a_serial_system_is_refused_under_mpiexec():
    run = cli("run", "solenoid", ranks=2, status=2)
    assert "not distributed" in run.stderr
    assert "--ensemble 2" in run.stderr


@pytest.mark.long
def test_an_ensemble_pools_independent_orbits():
    command = ["run", "solenoid", "--segments=5000", "--segment-steps=5", "--window=3"]
    one, four = cli_json(*command), cli_json(*command, "--ensemble=4", ranks=4)
    assert_matches(four["derivative"]["phi"]["gamma"], SOLENOID, 0.009)
    errors = [result["derivative"]["phi"]["gamma"]["error"] for result in (one, four)]
    assert 1.3 < errors[0] / errors[1] < 3


def test_sections_show_in_petscs_log():
    environment = {**os.environ, "PETSC_OPTIONS": "-log_view"}
    command = ["run", "plate", "--set", "n=8", "--segments=10", "--segment-steps=2", "--json"]
    command += ["--method=covariance"]
    run = cli(*command, ranks=2, env=environment)
    assert len(run.stdout.splitlines()) == 1
    for section in ("operators", "tsqr", "communication", "small_problem"):
        assert f"sfr_{section}"[:16] in run.stderr


@pytest.mark.long
def test_a_million_unknowns():
    command = ["run", "plate", "--set", "n=1024", "rotors=32", "gamma=0", "--wrt=heat"]
    command += ["--method=covariance"]
    command += ["--unstable-dim=32", "--segments=12", "--segment-steps=5", "--spinup=20"]
    result = cli_json(*command, ranks=2)
    assert result["settings"]["unknowns"] > 10**6
    assert result["lyapunov"] == pytest.approx([np.log(2)] * 32, abs=0.1)
    # Without gamma the rotors' sources average to zero, and the mean of 0.5 T + 0.05 T^3 is heat.
    balance = 1 / (0.5 + 0.15 * result["mean"]["T2"]["value"])
    assert result["shadowing"]["T"]["heat"]["value"] == pytest.approx(balance, rel=0.01)


def test_sigterm_without_a_folder_is_no_crash():
    job = start(sys.executable, "-m", "sparsefr", "run", "plate", "--segments=1000000", ranks=1)
    assert "spin-up" in job.stderr.readline()
    psutil.Process(job.pid).children(recursive=True)[-1].terminate()
    assert "PETSC ERROR" not in job.communicate(timeout=60)[1]
