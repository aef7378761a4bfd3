"""Installs into clean environments outside the checkout. PYTHONS lists the interpreters to try."""

import json
import os
import sys
import zipfile

import pytest
from support import ROOT, SOLENOID, assert_matches, finish, python, start

pytestmark = pytest.mark.packaging
PYTHONS = os.environ.get("PYTHONS", sys.executable).split()


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    python("-m", "pip", "wheel", "--no-deps", "-w", folder, ROOT)
    return next(folder.glob("*.whl"))


def test_what_the_wheel_holds(wheel):
    names = zipfile.ZipFile(wheel).namelist()
    assert {name.split("/")[0] for name in names if "dist-info" not in name} == {"sparsefr"}
    assert {"sparsefr/py.typed", "sparsefr/include/sparsefr.h"} <= set(names)
    assert "sparsefr/__init__.pyi" in names  # the package cannot be imported without it
    sources = [*(ROOT / "sparsefr").rglob("*.py"), *(ROOT / "systems").glob("*.py")]
    assert sum(name.endswith(".py") for name in names) == len(sources)


@pytest.mark.parametrize("interpreter", PYTHONS)
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_clean_install_runs_without_and_with_mpi(interpreter, source, wheel, tmp_path):
    def run(*command, status=0):
        return finish(start(*command, cwd=tmp_path), status, timeout=1800)

    venv = tmp_path / "venv"
    pip, sparsefr = [venv / "bin/python", "-m", "pip", "install"], venv / "bin/sparsefr"
    # With the host left out, the pip that Python 3.11 ships refuses `name @ git+file:///...`.
    checkout = ROOT.as_uri().replace("file://", "git+file://localhost")
    url = wheel.as_uri() if source == "wheel" else checkout
    run(interpreter, "-m", "venv", venv)
    run(*pip, f"sparsefr @ {url}")
    result = json.loads(run(sparsefr, "run", "solenoid", "--json").stdout)
    assert_matches(result["derivative"]["phi"]["gamma"], SOLENOID, 0.015)
    refusal = run("mpiexec", "-n", "2", sparsefr, "run", "plate", status=2).stderr
    assert "MPI support is not installed" in refusal

    run(ROOT / "scripts/install-parallel.sh", venv)
    assert "Requirement already satisfied: petsc<" in run(*pip, f"sparsefr[mpi] @ {url}").stdout
    job = [sparsefr, "run", "plate", "--segments=100", "--json"]
    assert json.loads(run("mpiexec", "-n", "2", *job).stdout)["settings"]["ranks"] == 2
