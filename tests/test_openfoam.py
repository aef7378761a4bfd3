"""The real OpenFOAM, on the cases in mpi_examples/openfoam."""

import os
import signal
import sys

import numpy as np
import pytest
from support import (
    EXAMPLES,
    assert_matches,
    cli,
    cli_json,
    contents,
    finish,
    numbers,
    start,
    wait_for,
)

import sparsefr
from sparsefr.adapters import from_openfoam

pytestmark = pytest.mark.openfoam
NU, SQUARE = {"nu": "constant/transportProperties/nu"}, {"U2": "mean/volAverage(U2)"}
FLAGS = ["--parameter", "constant/transportProperties/nu", "--objective", "U2=mean/volAverage(U2)"]
# By central differences of separate runs, the cavity's with a step of 1e-5. The wake's is from
# benchmarks/wake_reference.py.
CAVITY, SHEDDING, WAKE = 0.0437219, (-2.7414, 0.0008), (-18.9, 1.3)


@pytest.fixture
def meshed(tmp_path):
    def make(name):
        finish(start(EXAMPLES / "openfoam/Allmesh", name, tmp_path / name))
        return tmp_path / name

    return make


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def utility(case, *command):
    finish(start(*command, cwd=case, env={"WM_PROJECT_DIR": "/usr/share/openfoam", **os.environ}))


def test_the_cavity_survives_a_kill_and_is_never_written_to(meshed, tmp_path):
    case, out = meshed("cavity"), tmp_path / "run"
    before, command = contents(case), ["run", case, *FLAGS, "--spinup=1200", "--checkpoint-every=5"]
    job = start(sys.executable, "-m", "sparsefr", *command, "--out", out)
    wait_for(lambda: len(list(out.glob("solver/records/*.npz"))) > 22)
    os.killpg(job.pid, signal.SIGKILL)
    job.communicate()
    done = {path: path.stat().st_mtime_ns for path in out.glob("solver/records/*.npz")}
    result = cli_json(*command, "--out", out)
    assert result["verdict"] == "reliable"
    assert_matches(result["derivative"]["U2"]["nu"], (CAVITY, 2e-7), 2e-5)
    assert all(path.stat().st_mtime_ns == time for path, time in done.items())
    assert len(list(out.glob("solver/restarts/*"))) < 12
    assert contents(case) == before
    assert numbers(cli_json(*command, "--out", out)) == numbers(result)
    edit(case / "system/fvSolution", "nCorrectors 2", "nCorrectors 3")
    assert "case's checksum" in cli(*command, "--out", out, status=2).stderr


def test_the_cavity_by_tangents(meshed):
    system = from_openfoam(meshed("cavity"), NU, SQUARE)
    settings = {"unstable_dim": 0, "segments": 20, "segment_steps": 50, "spinup": 1200}
    result = sparsefr.linear_response(system, method="covariance", **settings)
    assert result.verdict == "reliable"
    assert result.derivative["U2", "nu"].value == pytest.approx(CAVITY, rel=3e-4)


def test_vortex_shedding(meshed):
    settings = ["--spinup=2000", "--range", "nu=0.0005", "--steps=24000"]
    result = cli_json("run", meshed("shedding"), *FLAGS, *settings, timeout=3600)
    assert result["verdict"] == "reliable"
    assert_matches(result["derivative"]["U2"]["nu"], SHEDDING, 0.01)


@pytest.mark.parametrize(("ranks", "steps"), [(1, 160_000), (2, 100_000)])
def test_a_chaotic_wake(ranks, steps, meshed, tmp_path):
    command = ["run", meshed("wake"), *FLAGS[:2], "--objective", "forces/Cd", "--spinup=3000"]
    command += [f"--solver-ranks={ranks}", f"--steps={steps}", "--out", tmp_path / "run"]
    result = cli_json(*command, timeout=7200)
    assert result["verdict"] == "reliable"
    assert_matches(result["derivative"]["Cd"]["nu"], WAKE, 9)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_boundary_value_reaches_the_restarts_through_a_macro(ranks, meshed):
    case = meshed("wake")
    edit(case / "0/U", "dimensions", "speed 1;\ndimensions")
    edit(
        case / "0/U",
        "inlet  { type fixedValue; value uniform (1",
        '"in.*" { type fixedValue; value uniform ($speed',
    )
    edit(case / "system/fvSolution", "relTol 0.01", "relTol 0; tolerance 1e-10")
    system = from_openfoam(case, {"speed": "0/U/speed"}, {"Cd": "forces/Cd"}, ranks)
    x, pieces = system.initial_state(None), np.empty((3, 1, 10, 1))
    for piece, speed in zip(pieces, (1.0, 1.1, 1.1), strict=True):
        piece[:] = system.runner.advance([x], [{"speed": speed}], 10)

    # The same by hand, in one piece after the change.
    edit(case / "system/controlDict", "writeFormat      binary", "writePrecision 17")
    edit(case / "system/controlDict", "writeInterval    50", "writeInterval 0.5; endTime 0.5")
    utility(case, "pimpleFoam")
    edit(case / "0.5/U", "uniform (1 0 0)", "uniform (1.1 0 0)")
    edit(case / "system/controlDict", "endTime 0.5", "endTime 1.5")
    utility(case, "pimpleFoam")
    by_hand = np.loadtxt(case / "postProcessing/forces/0.5/coefficient.dat")[-20:, 1]
    np.testing.assert_allclose(pieces[1:].ravel(), by_hand, rtol=1e-6 if ranks == 1 else 0.02)


def test_a_decomposed_compressed_turbulent_case_with_its_own_time_steps(meshed):
    case = meshed("wake")
    edit(
        case / "constant/turbulenceProperties",
        "laminar;",
        "LES;\nLES "
        "{ LESModel Smagorinsky; turbulence on; delta cubeRootVol; "
        "cubeRootVolCoeffs {} SmagorinskyCoeffs { Ck 0.094; } }",
    )
    (case / "0/nut").write_text(
        (case / "0/p").read_text().replace("[0 2 -2", "[0 2 -1").replace("object p", "object nut")
    )
    edit(
        case / "system/controlDict",
        "writeFormat      binary",
        "writeCompression on; adjustTimeStep yes; maxCo 0.7; "
        "endTime 1; writeControl "
        "adjustableRunTime; writeInterval 1",
    )
    utility(case, "decomposePar")
    utility(case, "/usr/bin/mpirun", "-np", "2", "pimpleFoam", "-parallel")
    assert (case / "processor1/1/U.gz").exists()
    paths = {
        "Ck": "constant/turbulenceProperties/LES/SmagorinskyCoeffs/Ck",
        "u": "0/U/boundaryField/inlet/value[0]",
    }
    system, drags = from_openfoam(case, paths, {"Cd": "forces/Cd"}, ranks=2), np.empty((3, 40, 1))
    drags[:] = system.runner.advance([np.ones(1) for _ in drags], [{}, {"Ck": 0.5}, {"u": 1.2}], 40)
    plain, viscous, faster = drags[:, 20:].mean(axis=(1, 2))
    assert viscous > 1.01 * plain
    assert faster > 1.2 * plain
    (note,) = [test.note for test in sparsefr.check(system).tests]
    assert all(word in note for word in ("adjustTimeStep", "limitedLinearV", "relTol to 0 for p"))


def test_faults_say_what_to_do(meshed, tmp_path):
    case = meshed("cavity")
    for flags, words in [
        (["--objective", "meen/x"], "Did you mean 'mean'"),
        (["--objective", "x=mean/U2"], "It wrote volFieldValue (Time volAverage(U2))"),
        (["--parameter", "start=0/U/internalField[0]"], "changes no boundary condition"),
        (["--out", case / "run"], "never written to"),
        (["--solver", "noFoam"], "no noFoam on PATH"),
    ]:
        assert words in cli("run", case, *FLAGS, *flags, status=2).stderr
    edit(case / "system/fvSchemes", "div(phi,U)", "div(phi,V)")
    error = cli("run", case, *FLAGS, "--out", tmp_path / "run", status=1).stderr
    assert "div(phi,U)" in error
    assert "That folder is kept" in error
