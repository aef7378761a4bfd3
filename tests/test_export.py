"""`sparsefr export` and `sparsefr status`. The files are read back by their readers' libraries."""

import csv
import json
import signal
import sys

import numpy as np
import pandas
import pytest
import xarray
from models import Circle
from support import CIRCLE, TESTS, assert_matches, finish, start, wait_for

import sparsefr
from sparsefr.adapters import from_step
from sparsefr.cli.main import main
from sparsefr.systems.plate import Plate

GAINS = np.arange(1.0, 7.0).reshape(2, 3)


def exported(system, folder, **settings):
    result = sparsefr.linear_response(system, out=folder, **settings)
    assert main(["export", str(folder)]) == 0
    return result, pandas.read_csv(folder / "derivatives.csv")


def heaters():
    """In the end T = 2 q, and z = 2 + 4i."""

    def step(x, p):
        return {"T": x["T"] / 2 + p["q"], "wave": {"z": x["wave"]["z"] / 2 + 1 + 2j}}

    first = {"T": np.ones((2, 3)), "wave": {"z": np.ones(4, complex)}}
    objectives = {"heat": lambda x: np.vdot(GAINS, x["T"]), "rows": lambda x: x["T"].sum(axis=1)}
    return from_step(step, first, {"q": GAINS**2}, objectives)


def test_arrays_are_rows_in_the_table_and_fields_on_their_grid(tmp_path):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIONetCDF import vtkNetCDFCFReader

    _, table = exported(heaters(), tmp_path, method="covariance", segments=30)
    table = table.fillna({"objective_entry": ""}).set_index(
        ["objective", "objective_entry", "parameter_entry"]
    )
    assert len(table) == 6 + 2 * 6 and table.range_low.isna().all()
    assert table.derivative["heat", "", "[1, 0]"] == pytest.approx(8)
    np.testing.assert_allclose(table.derivative["rows", "[1]"], [0, 0, 0, 2, 2, 2], atol=1e-5)
    assert table["mean"]["rows", "[0]", "[0, 0]"] == pytest.approx(28)

    with xarray.open_dataset(tmp_path / "fields.nc") as fields:
        assert fields["T"].dims == fields["d_heat_d_q"].dims == ("i", "j")
        np.testing.assert_allclose(fields["T"], 2 * GAINS**2)
        np.testing.assert_allclose(fields["d_heat_d_q"], 2 * GAINS, rtol=1e-6)
        np.testing.assert_allclose(fields["wave_z_imag"], [4] * 4)

    reader = vtkNetCDFCFReader(file_name=str(tmp_path / "fields.nc"))
    reader.UpdateInformation()
    reader.SetDimensions("(i, j)")
    reader.Update()
    assert reader.GetOutput().GetDimensions() == (3, 2, 1)
    found = vtk_to_numpy(reader.GetOutput().GetPointData().GetArray("d_heat_d_q"))
    np.testing.assert_allclose(found, 2 * GAINS.ravel(), rtol=1e-6)


def test_each_entry_of_an_array_has_its_own_range(tmp_path):
    settings = {"method": "differences", "steps": 20_000, "ranges": {"q": GAINS / 10}}
    _, table = exported(heaters(), tmp_path, **settings)
    heat = table[table.objective == "heat"]
    width = heat.range_high - heat.range_low
    np.testing.assert_allclose(heat.range_low + width / 2, GAINS.ravel() ** 2)
    np.testing.assert_allclose(heat.change / width, 2 * GAINS.ravel(), rtol=1e-6)


def test_names_stay_text(tmp_path):
    names = ["=1+1", "-Cd", "NA", "1e5", "'a", 'x, "y"\nz', "ΔT", "d/dt", "i"]
    objectives = {name: lambda x, name=name: x[name][0] for name in names}
    system = from_step(
        lambda x, p: {name: x[name] / 2 + i * p["@a"] for i, name in enumerate(names, 1)},
        *(dict.fromkeys(names, np.ones(2)), {"@a": 1.0}, objectives),
    )
    _, table = exported(system, tmp_path, method="differences", steps=3000)
    assert table.objective.str.removeprefix("'").tolist() == names
    np.testing.assert_allclose(table.derivative, 2 * np.arange(1, 10), rtol=1e-6)
    width = table.range_high - table.range_low
    np.testing.assert_allclose(table.change / width, 2 * np.arange(1, 10), rtol=1e-6)
    assert table.shadowing.isna().all()
    with open(tmp_path / "derivatives.csv", newline="", encoding="utf-8") as file:
        assert not [row for row in csv.reader(file) if {row[0][0], row[2][0]} & set("=+-@")]
    with xarray.open_dataset(tmp_path / "fields.nc") as fields:
        found = {field.long_name: float(field[0]) for field in fields.values()}
    assert found == pytest.approx({name: 2 * i for i, name in enumerate(names, 1)})


def test_a_system_names_its_own_fields(tmp_path):
    result, table = exported(Plate(n=5, rotors=2), tmp_path, segments=40, method="covariance")
    assert table.derivative.tolist() == pytest.approx([e.value for e in result.derivative.values()])
    with xarray.open_dataset(tmp_path / "fields.nc") as fields:
        assert (fields["T"].shape, fields["theta"].shape) == ((5, 5), (2,))
        assert float(fields["T"].mean()) == pytest.approx(result.series[0].objectives[-1, 0])
    (system := Circle()).field_shapes = {"angle": 2}
    with pytest.warns(RuntimeWarning, match="field_shapes is ignored"):
        exported(system, tmp_path / "circle", segments=10, method="covariance")


def test_status_follows_a_job_from_running_to_finished(tmp_path, capsys):
    def status():
        capsys.readouterr()
        assert main(["status", str(tmp_path), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    command = ["run", f"{TESTS}/models.py:Circle", "--segment-steps=4", "--out", str(tmp_path)]
    job = start(
        sys.executable, "-m", "sparsefr", *command, "--tolerance=1e-4", "--checkpoint-every=0.2"
    )
    try:
        wait_for((tmp_path / "progress.json").exists)
        wait_for(lambda: (status()["result"] or {}).get("derivative"))
        assert status()["state"] == "running"
    finally:
        job.send_signal(signal.SIGUSR1)
    stop = finish(job, status=75).stderr
    stopped = status()
    (where,) = stopped["progress"]
    assert stopped["state"] == "stopped"
    assert "in {stage}, at {done}/{total}".format(**where) in stop
    assert main(["status", str(tmp_path)]) == 0
    assert "no job is running" in capsys.readouterr().out
    assert main(["export", str(tmp_path)]) == 1

    assert main([*command, "--tolerance=0.2"]) == 0
    finished = status()
    assert (finished["state"], finished["progress"]) == ("finished", [])
    assert_matches(finished["result"]["derivative"]["cos"]["g"], CIRCLE, 0.02)
