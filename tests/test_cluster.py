"""Several hosts, a real Slurm and a real Open MPI, all on this machine. `make cluster`, as root."""

import getpass
import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from support import EXAMPLES, SHARING_CORES, TESTS, cli_json, finish, numbers, start, wait_for

from sparsefr.migration.documents import newest_record

pytestmark = pytest.mark.cluster
SPARSEFR = [sys.executable, "-m", "sparsefr"]
PLATE = ["run", "plate", "--set", "n=12", "--segments=200", "--segment-steps=2", "--spinup=20"]
PLATE += ["--unstable-dim=4", "--method=covariance"]


def ip(*arguments):
    return subprocess.run(["ip", *arguments], check=True, capture_output=True, text=True).stdout


@pytest.fixture
def hosts(tmp_path):
    """Three network namespaces on a bridge in a fourth, and how to start a job across some."""
    switch, *names = (f"sfr{os.getpid()}-{name}" for name in ("switch", 1, 2, 3))
    try:
        for name in (switch, *names):
            ip("netns", "add", name)
        ip("-n", switch, "link", "add", "name", "bridge0", "up", "type", "bridge")
        for i, name in enumerate(names, 1):
            peer = ["peer", "name", f"port{i}", "netns", switch]
            ip("-n", name, "link", "add", "eth0", "up", "type", "veth", *peer)
            ip("-n", switch, "link", "set", f"port{i}", "master", "bridge0", "up")
            ip("-n", name, "address", "add", f"10.77.0.{i}/24", "dev", "eth0")
            ip("-n", name, "link", "set", "lo", "up")
        # This stands where ssh would, and like ssh it hands its words to a shell on the host.
        (login := tmp_path / "login").write_text(
            '#!/bin/sh\nhost=$1; shift\nexec ip netns exec "'
            + f"sfr{os.getpid()}"
            + '-${host##*.}" unshare --uts sh -c "hostname $host; exec $*"\n'
        )
        login.chmod(0o755)

        def launch(count, *command):
            addresses = ",".join(f"10.77.0.{i}" for i in range(1, count + 1))
            mpiexec = ["mpiexec", "-launcher", "rsh", "-launcher-exec", login, "-iface", "eth0"]
            # Through libfabric: over UCX's TCP transport, MPICH 5.0 hung in a collective of
            # PETSc's.
            over_tcp = {"MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp"}
            return start(
                *("ip", "netns", "exec", names[0], *mpiexec, "-hosts", addresses, "-n", count),
                *command,
                env={**os.environ, **over_tcp, **SHARING_CORES},
            )

        yield launch, names
    finally:
        for name in (switch, *names):
            subprocess.run(["ip", "netns", "delete", name], check=False)


def segments_done(folder):
    found = newest_record(folder)
    return len(found[0].tables["sensitivity"]) if found else 0


def test_a_job_on_three_hosts_is_killed_and_resumes_on_two(hosts, tmp_path):
    launch, names = hosts
    command = [*SPARSEFR, *PLATE, "--json", "--out", tmp_path / "run"]
    job = launch(3, *command, "--checkpoint-every=1")
    wait_for(lambda: segments_done(tmp_path / "run") >= 10 or job.poll() is not None, timeout=200)
    family = psutil.Process(job.pid).children(recursive=True)
    on_last_host = set(map(int, ip("netns", "pids", names[2]).split()))
    for process in family:
        if process.pid in on_last_host:
            process.kill()
    job.communicate(timeout=120)
    psutil.wait_procs(family, timeout=60)
    assert job.returncode != 0
    assert 10 <= segments_done(tmp_path / "run") < 200
    (link,) = json.loads(ip("-n", names[2], "-s", "-j", "link", "show", "eth0"))
    assert link["stats64"]["tx"]["packets"] > 1000  # so MPI did go over the network

    resumed, serial = json.loads(finish(launch(2, *command)).stdout), cli_json(*PLATE)
    assert resumed["settings"]["ranks"] == 2
    for objective, row in serial["derivative"].items():
        for parameter, estimate in row.items():
            assert resumed["derivative"][objective][parameter] == pytest.approx(estimate, abs=1e-5)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    """The environment of a cluster of one node, whose site kills a job when any task fails."""
    home, host, user = tmp_path_factory.mktemp("slurm"), socket.gethostname(), getpass.getuser()
    (home / "slurm.conf").write_text(
        f"ClusterName=test\nSlurmctldHost={host}(127.0.0.1)\nSlurmUser={user}\n"
        f"SlurmctldPort={free_port()}\nSlurmdPort={free_port()}\n"
        "AuthType=auth/none\nCredType=cred/none\nMpiDefault=pmi2\nKillOnBadExit=1\n"
        "ProctrackType=proctrack/linuxproc\nTaskPlugin=task/none\nMailProg=/bin/true\n"
        "SlurmdParameters=config_overrides\nSelectType=select/cons_tres\n"
        "SelectTypeParameters=CR_Core_Memory\nDefMemPerCPU=1000\n"
        f"StateSaveLocation={home}\nSlurmdSpoolDir={home}\n"
        f"SlurmctldPidFile={home}/controller.pid\nSlurmdPidFile={home}/node.pid\n"
        f"NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000\n"
        "PartitionName=all Nodes=ALL Default=YES\n"
    )
    environment = {**os.environ, "SLURM_CONF": str(home / "slurm.conf")}
    with open(home / "log", "w") as log:
        daemons = [
            subprocess.Popen([f"/usr/sbin/{name}", "-D"], env=environment, stdout=log, stderr=log)
            for name in ("slurmctld", "slurmd")
        ]
    try:
        state = ["sinfo", "--noheader", "--format=%T"]
        wait_for(
            lambda: b"idle" in subprocess.run(state, env=environment, capture_output=True).stdout,
            60,
        )
        yield environment
    finally:
        for daemon in daemons:
            daemon.terminate()
            daemon.wait()


def test_commands_work_in_an_interactive_shell_of_several_tasks(slurm, tmp_path):
    (script := tmp_path / "typed.sh").write_text(
        '[ "$SLURM_PROCID" = 0 ] || exit 0\n'
        "sparsefr run solenoid --segments 50 && mpiexec -launcher fork -n 2 sparsefr check plate\n"
    )
    in_terminal = "import pty, sys; pty.spawn(sys.argv[1:])"
    command = ["srun", "-n", "4", "--pty", "bash", script]
    output = finish(start(sys.executable, "-c", in_terminal, *command, env=slurm)).stdout
    assert "Verdict:" in output
    assert output.count("All checks passed") == 1


def test_a_batch_script_that_was_submitted_from_such_a_shell(slurm, tmp_path):
    (batch := tmp_path / "batch.sh").write_text(
        "#!/bin/bash\nsparsefr run solenoid --segments 50 && echo done\n"
    )
    (typed := tmp_path / "typed.sh").write_text(f"sbatch -n 1 -o {tmp_path}/log {batch}\n")
    in_terminal = "import pty, sys; pty.spawn(sys.argv[1:])"
    command = ["srun", "-n", "4", "--pty", "bash", typed]
    finish(start(sys.executable, "-c", in_terminal, *command, env=slurm))
    wait_for(lambda: not finish(start("squeue", "--noheader", env=slurm)).stdout)
    assert (tmp_path / "log").read_text().endswith("done\n")


def test_steps_run_side_by_side_in_a_job_that_names_its_memory(slurm, tmp_path):
    """Each waits for the other."""
    (tmp_path / "both.py").write_text(
        "from pathlib import Path\n"
        "from sparsefr.adapters.processes import Workers\n"
        "def run(launcher, i):\n"
        "    (folder := Path(str(i)).absolute()).mkdir()\n"
        "    wait = f'touch here; until [ -e ../{1 - i}/here ]; do sleep 0.1; done'\n"
        "    launcher.run(['srun', '-n', '1', 'sh', '-c', wait], folder)\n"
        "Workers(2, 30, {}).side_by_side(run, [0, 1])\n"
    )
    (tmp_path / "batch.sh").write_text(f"#!/bin/sh\n{sys.executable} both.py\n")
    finish(start("sbatch", "--wait", "-n", 2, "--mem=2G", "batch.sh", env=slurm, cwd=tmp_path))


@pytest.fixture(scope="module")
def mpi_solver(tmp_path_factory):
    """A system whose solver is a program that starts Open MPI."""
    folder = tmp_path_factory.mktemp("solver")
    (folder / "starts_mpi.c").write_text(
        "int MPI_Init(int *, char ***), MPI_Finalize(void);\n"
        "__attribute__((constructor)) static void start(void) { MPI_Init(0, 0); MPI_Finalize(); }\n"
    )
    sources = [TESTS / "data/circle.c", folder / "starts_mpi.c"]
    finish(start("cc", *sources, "-lm", "-l:libmpi.so.40", "-o", folder / "circle"))
    (folder / "mine.py").write_text(
        "import sparsefr\n"
        "def make(mpirun=False):\n"
        "    launcher = ['mpirun.openmpi', '-n', '1'] * mpirun\n"
        f"    command = [*launcher, {str(folder / 'circle')!r}, '{{steps}}', '{{g}}']\n"
        "    return sparsefr.adapters.from_executable(\n"
        "        command, [1.0], {'g': 0.3}, ['cos'], periods=[6.283185307179586], timeout=60)\n"
        "if __name__ == '__main__':\n"
        "    print([round(float(make(m).step(make().initial_state(None))[0]), 4) for m in (0, "
        "1)])\n"
    )
    return folder / "mine.py"


@pytest.mark.parametrize("launcher", ["mpirun.openmpi", "srun"])
def test_an_open_mpi_solver_starts_under_a_launcher(launcher, mpi_solver, slurm):
    job = start(launcher, "-n", 1, sys.executable, mpi_solver, env=slurm)
    assert finish(job).stdout.strip() == "[2.2524, 2.2524]"


@pytest.mark.parametrize("mpirun", ["false", "true"])
def test_the_queues_warning_reaches_the_solver_and_the_job_still_checkpoints(
    mpirun, mpi_solver, tmp_path
):
    command = ["run", f"{mpi_solver}:make", "--set", f"mpirun={mpirun}", "--out", tmp_path]
    job = start(*SPARSEFR, *command)
    wait_for((tmp_path / "run.json").exists)
    process = psutil.Process(job.pid)
    wait_for(lambda: len(process.children(recursive=True)) > (mpirun == "true"))
    for member in [*process.children(recursive=True), process]:  # as Slurm's cgroup does
        member.send_signal(signal.SIGUSR1)
    assert "Stopped by a signal" in finish(job, status=75).stderr


def test_the_batch_script_checkpoints_on_usr1_and_queues_again(slurm, tmp_path):
    def run(*command):
        return finish(start(*command, env=slurm, cwd=tmp_path)).stdout.strip()

    folder, arguments = tmp_path / "run", [*PLATE[1:], "--segments=3000"]
    sizes = ["--nodes=1", "--ntasks-per-node=2"]
    job = run("sbatch", "--parsable", *sizes, EXAMPLES / "slurm.sh", *arguments, "--out", folder)
    wait_for((folder / "run.json").exists)
    run("scancel", "--signal=USR1", job)
    wait_for(lambda: run("squeue", "--noheader", "--format=%T") == "PENDING")
    assert "Stopped by a signal" in Path(tmp_path, f"slurm-{job}.out").read_text()
    run("scontrol", "update", f"JobId={job}", "StartTime=now")
    wait_for((folder / "result.json").exists, timeout=400)
    stored = json.loads((folder / "result.json").read_text())
    assert numbers(stored) == numbers(cli_json("run", *arguments, ranks=2))
