"""How this process was started, and how its ranks are divided."""

import math
import os
import signal
import sys
import threading
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from sparsefr.errors import UsageError, whole_number
from sparsefr.parallel.signals import SIGNALS

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = (
    *("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK", "PALS_RANKID"),
    "PMI_ID",  # from Hydra's -pmi-port
)
_RANKS_ON_NODE = (
    *("OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID", "MV2_COMM_WORLD_LOCAL_RANK"),
    *("PALS_LOCAL_RANKID", "SLURM_LOCALID"),
)
_SET_BY_MPIEXEC = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_SIZE")
# What a launcher tells its own ranks. An MPI program that inherits these tries to join their job.
_OF_ONE_RANK = (
    *("PMI_", "PMIX_", "HYDI_", "PALS_", "MV2_COMM_WORLD_", "MPI_LOCALNRANKS", "MPI_LOCALRANKID"),
    *("SLURM_STEP", "SLURM_PROCID", "SLURM_LOCALID", "SLURM_GTIDS", "SLURM_PMI", "SLURM_SRUN_COMM"),
    *("OMPI_MCA_orte_", "OMPI_MCA_ess", "OMPI_MCA_pmix", "OMPI_MCA_initial_wdir"),
    *("OMPI_MCA_num_procs", "OMPI_MCA_shmem_RUNTIME_QUERY_hint", "SLURM_CPU_BIND"),
)
_OF_THE_SITE = ("PMIX_MCA_", "PMIX_INSTALL_PREFIX", "OMPI_MCA_orte_default_hostfile")
_SIDE_BY_SIDE = {
    "SLURM_EXACT": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "I_MPI_PIN": "off",
}
_USERS_OPEN_MPI_SETTINGS = ("OMPI_MCA_", "OMPI_ALLOW_RUN_AS_ROOT")


def environment_for_children() -> dict[str, str]:
    """This process's environment, as it would be had no launcher started it."""

    def is_inherited(name: str) -> bool:
        is_open_mpi = name.startswith("OMPI_") and not name.startswith(_USERS_OPEN_MPI_SETTINGS)
        return name.startswith(_OF_THE_SITE) or not (is_open_mpi or name.startswith(_OF_ONE_RANK))

    is_launched = any(name in os.environ for name in (*_SIZES, *_RANKS))
    return {n: value for n, value in os.environ.items() if not is_launched or is_inherited(n)}


def environment_for_solvers() -> dict[str, str]:
    """Runs that go side by side must not all be tied to the first cores, nor claim the whole job.

    To Slurm, a step with no memory of its own shares the job's with the other steps.
    """
    shared = {"SLURM_MEM_PER_NODE": "0"} if "SLURM_MEM_PER_NODE" in os.environ else {}
    return _SIDE_BY_SIDE | environment_for_children() | shared


def _is_in_a_batch_script() -> bool:
    """`sbatch` passes on the variables of the step that it was typed in, which are then stale."""
    import psutil

    with suppress(psutil.Error, KeyError, ValueError):
        daemon = psutil.Process(psutil.Process(int(os.environ["SLURM_TASK_PID"])).ppid())
        return ".batch]" in " ".join(daemon.cmdline())
    return False


def _is_typed_into_slurms_terminal() -> bool:
    """`srun -n 4 --pty bash` gives its shell the variables of four ranks, of which three are idle.

    The ranks of an srun started from that shell inherit the port, but not the terminal.
    """
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return os.environ.get("SLURM_TASK_PID") != str(os.getpid())


def _from_environment(names: tuple[str, ...]) -> int | None:
    by_slurm_alone = "SLURM_STEP_NUM_TASKS" in os.environ and os.environ.keys().isdisjoint(
        _SET_BY_MPIEXEC
    )
    if by_slurm_alone and (_is_typed_into_slurms_terminal() or _is_in_a_batch_script()):
        return None
    return next((int(os.environ[n]) for n in names if os.environ.get(n, "").isdigit()), None)


def launched_rank() -> int:
    """This process's rank as the launcher tells it, which works without MPI."""
    rank = _from_environment(_RANKS)
    if rank is None and "SLURM_STEP_NUM_TASKS" in os.environ:
        rank = _from_environment(("SLURM_PROCID",))
    return rank or 0


def rank_on_node() -> int:
    """This process's number among those that the launcher has started on its node."""
    return _from_environment(_RANKS_ON_NODE) or 0


def is_one_of_many() -> bool:
    """Whether a launcher has started other processes, which may be using the node's cores."""
    return (_from_environment(_SIZES) or 1 + (_from_environment(_RANKS) is not None)) > 1


def require_mpi(reason: str) -> Any:
    """mpi4py's MPI module, with PETSc started."""
    cure = (
        "Run `make parallel` in the checkout, or `scripts/install-parallel.sh VENV` for another "
        "environment. The extra `sparsefr[mpi]` is enough only if an mpicc is on PATH as it builds."
    )
    try:
        settings = import_module("mpi4py").rc
        if "mpi4py.MPI" not in sys.modules and "thread_level" not in vars(settings):
            settings.thread_level = "funneled"  # only the main thread calls MPI
        mpi = import_module("mpi4py.MPI")
        import_module("petsc4py")
    except (ImportError, RuntimeError) as error:
        cause = str(error).splitlines()[0]
        raise UsageError(f"{reason}, but MPI support is not installed ({cause}). {cure}") from None
    try:
        import_module("petsc4py.PETSc").Comm(mpi.COMM_WORLD).getSize()
    except (ImportError, RuntimeError) as error:
        raise UsageError(
            f"{reason}, but PETSc does not start on mpi4py's MPI ({str(error).splitlines()[0]}). "
            f"It may have been built without MPI, or with another. {cure}"
        ) from None
    _take_signals_back()
    return mpi


def _take_signals_back() -> None:
    """PETSc and MPICH install handlers as they start, and PETSc's reports SIGTERM as a crash."""
    if threading.current_thread() is not threading.main_thread():
        return
    for number in SIGNALS:
        handler = signal.getsignal(number)  # Python's own record, which C code does not change
        if handler is not None and (number == signal.SIGTERM or callable(handler)):
            signal.signal(number, handler)


def launched_world() -> Any:
    """COMM_WORLD if an MPI launcher started this process, otherwise None."""
    size = _from_environment(_SIZES)
    if size is None and _from_environment(_RANKS) is None:
        return None
    try:
        world = require_mpi(f"Started under mpiexec on {size or 'several'} ranks").COMM_WORLD
    except UsageError:
        if size == 1:
            return None
        raise
    if size is not None and world.size != size:
        raise UsageError(
            f"The launcher started {size} processes, but MPI sees {world.size}: this mpiexec "
            "belongs to another MPI than mpi4py's. Use the mpiexec that goes with mpi4py, or give "
            "srun the plugin for that MPI, such as --mpi=pmix or --mpi=pmi2."
        )
    return world


def ensemble_comm(groups: int) -> Any:
    """Split COMM_WORLD into `groups` runs of consecutive ranks, and return this rank's.

    Collective. Build the system on it, then call `linear_response(system, ensemble=groups)`. With
    fewer ranks than groups, each rank is a group, and takes several orbits in turn.
    """
    world = require_mpi("An ensemble of distributed systems runs on MPI").COMM_WORLD
    groups = min(whole_number("ensemble", groups, 1), world.size)
    return world.Split(world.rank * groups // world.size, world.rank)


def this_rank_alone() -> Any:
    return require_mpi("The job runs on MPI").COMM_SELF


def usable_cores() -> int:
    """Those that the queue, `taskset` or a container allows this process."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, cpu_quota()))


@cache
def cpu_quota(root: Path = Path("/")) -> float:
    """In cores: the least of the quotas of this process's control group and of those above it."""
    quotas, groups = [math.inf], []
    with suppress(OSError):
        groups = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().split()]
    for _, controllers, path in (group for group in groups if len(group) == 3):
        names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
        for group in (own := Path(path.lstrip("/")), *own.parents):
            folder = root / "sys/fs/cgroup" / controllers / group
            with suppress(OSError, ValueError):  # no quota is "max", or -1 in version 1
                quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
                quotas += [quota / period] * (quota > 0)
    return min(quotas)
