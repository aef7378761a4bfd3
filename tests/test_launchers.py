"""`sparsefr scale`, and what launchers and containers tell a process."""

import csv
import errno
import os
import sys

import pytest
from support import TESTS, cli, cli_json, finish, python, start

import sparsefr
from sparsefr.adapters import from_executable
from sparsefr.parallel.launch import cpu_quota, environment_for_children
from sparsefr.presenting.status import status_of


@pytest.mark.ranks
def test_a_weak_scaling_test_keeps_each_ranks_share(tmp_path):
    flags = ["--set", "n=32", "rotors=2", "--weak=n", "--method=covariance", "--segments=3"]
    found = cli_json("scale", "plate", "--ranks", 1, 2, "--wrt=gamma", *flags, cwd=tmp_path)
    one, two = found["rows"]
    assert (found["kind"], one["efficiency"]) == ("weak", 1)
    assert two["unknowns"] == pytest.approx(2 * one["unknowns"], rel=0.03)
    with open(tmp_path / "scaling.csv") as file:
        assert [float(row["efficiency"]) for row in csv.DictReader(file)] == [1, two["efficiency"]]
    assert (tmp_path / "scaling.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.ranks
def test_a_strong_scaling_test_of_a_users_serial_solver(tmp_path):
    words = ["scale", f"{TESTS}/models.py:Henon", "--steps=3000", "--output", tmp_path / "own"]
    header, *rows = map(str.split, cli(*words, "--ranks", 1, 2).stdout.splitlines())
    assert (header[:2], [row[:2] for row in rows]) == (
        ["ranks", "unknowns"],
        [["1", "2"], ["2"] * 2],
    )
    assert sorted(os.listdir(tmp_path)) == ["own.csv", "own.png"]
    assert "Did you mean 'a'" in cli(*words, "--ranks=1", "--wrt=aa", status=2).stderr


@pytest.mark.ranks
def test_ranks_that_hydra_starts_through_a_port_find_each_other():
    if "HYDRA" not in finish(start("mpiexec", "--version")).stdout:
        pytest.skip("Only MPICH's launcher has this way to start ranks.")
    script = "from sparsefr.parallel.launch import *; print(launched_world().size, end='')"
    assert python("-c", script, ranks=2).stdout == "22"
    command = ["mpiexec", "-pmi-port", "-n", 2, "python", "-c", script]
    assert finish(start(*command)).stdout == "22"


def test_a_solver_inherits_the_sites_settings_and_not_those_of_our_step(monkeypatch):
    site = {"PMIX_INSTALL_PREFIX": "/opt/pmix", "OMPI_MCA_orte_default_hostfile": "hosts"}
    step = {"SLURM_CPU_BIND": "quiet,mask_cpu:0x1", "PMIX_NAMESPACE": "job"}
    monkeypatch.setattr(os, "environ", site | step)
    assert environment_for_children() == site | step
    monkeypatch.setattr(os, "environ", site | step | {"SLURM_STEP_NUM_TASKS": "4"})
    assert environment_for_children() == site


@pytest.mark.parametrize(
    ("line", "files", "cores"),
    [
        ("0::/a/b", {"a/cpu.max": "250000 100000\n", "a/b/cpu.max": "max 100000\n"}, 2.5),
        ("3:cpu:/a", {"cpu/cpu.cfs_quota_us": "300\n", "cpu/cpu.cfs_period_us": "100\n"}, 3),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100\n"}, 1e999),
    ],
)
def test_a_control_groups_quota_limits_the_cores(line, files, cores, tmp_path):
    for name, text in {**files, "../../../proc/self/cgroup": line}.items():
        (path := (tmp_path / "sys/fs/cgroup" / name).resolve()).parent.mkdir(0o777, True, True)
        path.write_text(text)
    assert cpu_quota(tmp_path) == cores


def test_a_warning_that_reaches_only_the_solver_stops_the_job(tmp_path):
    (program := tmp_path / "solver.py").write_text(
        "import os, signal, sys\n"
        f"if not os.path.exists(mark := {str(tmp_path / 'warned')!r}) and sys.argv[1] == '8':\n"
        "    open(mark, 'w'); sys.exit(128 + signal.SIGUSR1)\n"
        "open('state.out', 'w').write('1.0\\n')\n"
        "open('objectives.out', 'w').write('1.0\\n' * int(sys.argv[1]))\n"
    )
    system = from_executable([sys.executable, program, "{steps}"], [0.0], {"a": 1.0}, ["J"])
    with pytest.raises(sparsefr.Stopped, match="by a signal"):
        sparsefr.linear_response(system, method="differences", out=tmp_path / "run")


def test_status_does_not_claim_to_know_where_there_are_no_locks(tmp_path, monkeypatch):
    def no_locks(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    cli("run", "solenoid", "--out", tmp_path, "--walltime=0", status=75)
    assert status_of(tmp_path).state == "stopped"
    monkeypatch.setattr(os, "lockf", no_locks)
    assert status_of(tmp_path).state == "unfinished"
