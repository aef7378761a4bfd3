import os
import re

import numpy as np
import pytest
from support import EXAMPLES, PLATE, ROD, assert_matches, cli, cli_json, finish, python, start


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    folder = tmp_path_factory.mktemp("build")
    finish(start("make", "-C", EXAMPLES, f"BUILD={folder}"))
    return f"build={folder}"


@pytest.mark.ranks
def test_the_c_solver_on_two_ranks(build):
    system = [f"{EXAMPLES}/compiled.py:c_plate", "--set", build]
    report = cli_json("check", *system, ranks=2)
    assert report["ok"]
    assert [test["status"] for test in report["tests"] if test["test"] == "dot-product"] == [
        "ok"
    ] * 7
    result = cli_json("run", *system, "--segments=1500", "--segment-steps=8", ranks=2)
    assert result["verdict"] == "reliable"
    for (objective, parameter), truth in PLATE.items():
        assert_matches(result["derivative"][objective][parameter], truth, 0.015)


@pytest.mark.ranks
def test_an_error_code_becomes_an_error(build):
    run = cli("run", f"{EXAMPLES}/compiled.py:c_plate", "--set", build, "n=7", ranks=2, status=1)
    assert (
        run.stderr.count("sparsefr_create in libplate.so returned error code 1: the options") == 1
    )


@pytest.mark.parametrize(
    "name", ["compiled.py:fortran_rod", pytest.param("rod.py:Rod", marks=pytest.mark.long)]
)
@pytest.mark.ranks
def test_the_rod_in_fortran_and_in_python(name, build):
    system = [f"{EXAMPLES}/{name}", "--set", "n=15", *[build] * ("fortran" in name)]
    assert cli_json("check", *system, ranks=2)["ok"]
    result = cli_json("run", *system, "--segments=2000", "--segment-steps=5", ranks=2)
    assert result["verdict"] == "reliable"
    assert_matches(result["derivative"]["T"]["g"], ROD, 0.09)


@pytest.mark.ranks
def test_petsc_ts_on_two_ranks():
    assert "All checks passed" in python(EXAMPLES / "petsc_ts.py", ranks=2).stdout


@pytest.mark.parametrize(("script", "again"), [("slurm.sh", "requeue 42"), ("pbs.sh", "pbs.sh")])
@pytest.mark.ranks
def test_batch_scripts_queue_again_until_the_run_is_done(script, again, tmp_path):
    """The scripts' own logic, around a real run. The scheduler's three commands are one-liners."""
    for name, body in {
        "srun": 'shift; exec mpiexec -n 2 "$@"',
        "scontrol": 'echo "$@"',
        "qsub": 'echo "$@"',
    }.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    variables = {
        "PATH": f"{tmp_path}:{os.environ['PATH']}",
        "SLURM_JOB_ID": "42",
        "PBS_O_WORKDIR": str(tmp_path),
    }
    variables |= {"N": "6", "ROTORS": "2", "SEGMENTS": "40"}

    def job(walltime, status):
        arguments = [
            "plate",
            "--set",
            "n=6",
            "--segments=40",
            "--out=run",
            f"--walltime={walltime}",
        ]
        environment = {**os.environ, **variables, "WALLTIME": walltime}
        return finish(
            start("bash", EXAMPLES / script, *arguments, env=environment, cwd=tmp_path), status
        ).stdout

    assert job("00:00:00", 75).strip().endswith(again)
    assert again not in job("01:00:00", 0)


@pytest.mark.long
def test_exponax_against_brute_force():
    result = cli_json("run", f"{EXAMPLES}/exponax_ks.py:system", timeout=1800)
    assert result["verdict"] == "reliable"
    assert_matches(result["derivative"]["u2"]["damping"], (-7.6, 0.5), 0.9)


def test_an_optimiser_lowers_an_average_over_many_parameters():
    output = python(EXAMPLES / "optimise.py").stdout
    (before, noise), (after, more) = np.array(re.findall(r"run: (\S+) \+- (\S+)", output), float)
    assert 0 < np.hypot(noise, more) < 0.02 * before
    assert after < 0.7 * before
