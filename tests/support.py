import contextlib
import itertools
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import sparsefr

TESTS = Path(__file__).parent
ROOT = TESTS.parent
EXAMPLES = ROOT / "mpi_examples"
# MPICH's ranks spin while they wait, which starves the others where they outnumber the cores.
SHARING_CORES = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "30",
}

# (value, standard error), from central differences of long averages in separate code.
SOLENOID = (0.1735, 0.0022)
CIRCLE = (0.0633388, 0.0)
STEEP = (-0.3291876, 0.0)  # of `steep_circle` at g = 0.2. Both are from the transfer operator
ROD = (0.0633388 / 0.3, 0.0)
LORENZ = {"rho": (1.00287, 0.00013), "sigma": (0.14738, 0.00013)}  # lorenz_reference.py
KURAMOTO = {"u": (-0.902, 0.004), "u2": (0.828, 0.005)}
PLATE = {
    ("T", "gamma"): (0.0485, 0.0004),
    ("T2", "gamma"): (-0.0098, 0.0002),
    ("T", "heat"): (1.958, 0.001),
    ("T2", "heat"): (0.7607, 0.0007),
}


def assert_matches(estimate, truth, largest_error):
    """Within 3.5 standard errors of the truth, with an error bar small enough to mean something."""
    value, error = estimate.values() if isinstance(estimate, dict) else vars(estimate).values()
    assert 0 < error < largest_error
    assert abs(value - truth[0]) < 3.5 * np.hypot(error, truth[1]), f"{value} +- {error}"


def numbers(result):
    """All of a result that must repeat bit for bit."""
    document = result if isinstance(result, dict) else json.loads(json.dumps(result.to_dict()))
    return {key: value for key, value in document.items() if key != "timing"}


def start(*command, ranks=None, **options):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks else []
    if (ranks or 0) > os.cpu_count():
        options["env"] = {**options.get("env", os.environ), **SHARING_CORES}
    return subprocess.Popen(
        [*launcher, *map(str, command)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        **options,
    )


def finish(process, status=0, timeout=400):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        raise
    assert process.returncode == status, f"exit {process.returncode}\n{out}\n{err}"
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def python(*arguments, status=0, timeout=400, **options):
    return finish(start(sys.executable, *arguments, **options), status, timeout)


def cli(*arguments, **options):
    return python("-m", "sparsefr", *arguments, **options)


def cli_json(*arguments, **options):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return json.loads(cli(*arguments, "--json", **options).stdout, parse_constant=refuse)


def wait_for(condition, timeout=200):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def resumed_until_done(call, **job):
    """The outcome of a call that is stopped at every chance, and how often that was."""
    for stops in itertools.count():
        with contextlib.suppress(sparsefr.Stopped):
            return call(walltime=0, **job), stops
