"""Nothing of the user's is lost, and nothing private gets into the files that are passed on."""

import os
import resource
import shutil
import stat

import numpy as np
import pytest
import xarray
from support import assert_matches, contents, numbers

import sparsefr
from sparsefr.adapters import from_executable, from_model, from_step
from sparsefr.cli.main import main
from sparsefr.presenting import netcdf
from sparsefr.systems.plate import Plate

FACTORY = """from sparsefr.adapters import from_step
def make(token=""):
    return from_step(lambda x, p: x / 2 + p["a"], [0.0, 0.0], {"a": 1.0}, {"x": lambda x: x[0]})
"""


def relaxing(step=lambda x, p: x / 2 + p["a"]):
    return from_step(step, [0.0, 0.0], {"a": 1.0}, {"x": lambda x: x[0]})


def run(system, out, **settings):
    return sparsefr.linear_response(system, method="differences", steps=4000, out=out, **settings)


def command(*words):
    return main([*map(str, words)])


def files_with(text, folder):
    return [path for path, data in contents(folder).items() if text.encode() in data]


@pytest.mark.parametrize("name", ["signature.json", "run.json.partial", "result.json"])
def test_a_file_of_the_users_with_one_of_our_names_is_left_alone(name, tmp_path):
    (tmp_path / name).write_text("mine")
    with pytest.raises(sparsefr.UsageError, match=name):
        run(relaxing(), tmp_path)
    assert contents(tmp_path) == {tmp_path / name: b"mine"}


def test_a_refused_run_leaves_the_solvers_log_and_frees_the_folder(tmp_path):
    def logging(x, p):
        if (tmp_path / "run.json").exists():
            (tmp_path / "solver.log").write_text("mine")
            raise sparsefr.UsageError("refused")
        return x / 2 + p["a"]

    with pytest.raises(sparsefr.UsageError, match="refused"):
        run(relaxing(logging), tmp_path)
    result = run(relaxing(lambda x, p: x / 2 + 2 * p["a"]), tmp_path)
    assert result.derivative["x", "a"].value == pytest.approx(4)
    assert (tmp_path / "solver.log").read_text() == "mine"


@pytest.mark.parametrize("name", ["fields.nc", "derivatives.csv"])
def test_export_replaces_only_its_own_files(name, tmp_path, capsys):
    run(relaxing(), tmp_path / "run")
    (tmp_path / name).write_text("a week of the solver's output")
    assert command("export", tmp_path / "run", "-o", tmp_path) == 2
    assert f"{name} is not from sparsefr" in capsys.readouterr().err
    assert sorted(os.listdir(tmp_path)) == sorted([name, "run"])
    (tmp_path / name).unlink()
    assert [command("export", tmp_path / "run", "-o", tmp_path) for _ in range(2)] == [0, 0]


def test_an_export_with_no_fields_removes_ours_and_keeps_the_users(tmp_path):
    def advance(model):
        model[0] = model[0] / 2 + model[1]

    system = from_model(lambda p: [0.0, p["a"]], advance, {"a": 1.0}, {"x": lambda m: m[0]})
    run(system, tmp_path / "model")
    run(relaxing(), tmp_path / "run")
    for folder in ("run", "model"):
        assert command("export", tmp_path / folder, "-o", tmp_path) == 0
        assert (tmp_path / "fields.nc").exists() == (folder == "run")
    (tmp_path / "fields.nc").write_text("mine")
    assert command("export", tmp_path / "model", "-o", tmp_path) == 0
    assert (tmp_path / "fields.nc").read_text() == "mine"


@pytest.mark.parametrize(
    ("words", "name"),
    [("export", "derivatives.csv"), ("export", "fields.nc"), ("report", "report.html")],
)
def test_a_full_disk_leaves_the_earlier_file_whole_and_as_private(words, name, tmp_path):
    run(from_step(lambda x, p: x / 2 + p["a"], np.zeros(999), {"a": 1.0}, {"x": sum}), tmp_path)
    assert command(words, tmp_path) == 0
    (tmp_path / name).chmod(0o600)
    before, limits = contents(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before[tmp_path / name]) * 2 // 3, limits[1]))
    try:
        status = command(words, tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (status, contents(tmp_path)) == (1, before)
    assert command(words, tmp_path) == 0
    assert stat.S_IMODE((tmp_path / name).stat().st_mode) == 0o600


def test_names_in_any_script_and_many_axes_are_exported(tmp_path):
    many = np.arange(48.0).reshape(2, 2, 3, 4)
    fields = [("d T / d α", np.ones(2)), ("d T / d β", np.zeros(2)), ("तापमान", many)]  # noqa: RUF001
    netcdf.write(tmp_path / "fields.nc", fields, "温度", "reliable")
    with xarray.open_dataset(tmp_path / "fields.nc") as found:
        assert [*found] == ["d_T_d_α", "d_T_d_β", "तापमान_0", "तापमान_1"]  # noqa: RUF001
        np.testing.assert_array_equal(found["तापमान_1"], many[1])


@pytest.mark.long
def test_a_field_of_two_gibibytes_is_exported(tmp_path):
    field = np.broadcast_to(np.arange(1024.0), (512, 512, 1024))
    netcdf.write(path := tmp_path / "fields.nc", [("T", field)], "large", "reliable")
    with xarray.open_dataset(path) as found:
        assert found["T"][-1, -1, -1] == 1023
    path.unlink()


def test_a_source_whose_name_is_not_utf_8_is_reported_and_exported(tmp_path):
    (source := tmp_path / os.fsdecode(b"caf\xe9.py")).write_text(FACTORY)
    assert command("run", f"{source}:make", "--segments=40", "--out", tmp_path / "run") == 0
    assert [command(each, tmp_path / "run") for each in ("report", "export")] == [0, 0]


def test_a_damaged_piece_that_all_checkpoints_share_costs_nothing(tmp_path):
    def resumed(out):
        settings = {"method": "covariance", "segments": 600, "segment_steps": 10}
        return sparsefr.linear_response(Plate(n=4, rotors=2), out=out, **settings)

    whole = resumed(tmp_path / "whole")
    (tmp_path / "whole/result.json").unlink()
    pieces = sorted(path.name for path in (tmp_path / "whole/checkpoints/pieces").iterdir())
    for name in pieces[:2]:
        shutil.copytree(tmp_path / "whole", out := tmp_path / name)
        os.truncate(out / "checkpoints/pieces" / name, 100)
        assert numbers(resumed(out)) == numbers(whole)
        assert not list(out.glob("checkpoints/*.damaged"))
    assert len(pieces) >= 2


def test_the_copy_of_a_template_is_private(tmp_path):
    (template := tmp_path / "case").mkdir(mode=0o755)
    (template / "licence.key").write_text("secret")
    system = from_executable(
        ["false"], [0.5], {"a": 1.0}, ["x"], template=template, workdir=tmp_path
    )
    with pytest.raises(sparsefr.RunError, match="exited with status 1"):
        run(system, None)
    copies = [path.parent for path in tmp_path.glob("sparsefr-run-*/licence.key")]
    assert [stat.S_IMODE(copy.stat().st_mode) for copy in copies] == [0o700] * 2  # it was retried


def test_the_values_of_set_stay_out_of_the_folder_and_the_messages(tmp_path, capsys):
    (tmp_path / "solver.py").write_text(FACTORY)
    words = ["run", f"{tmp_path}/solver.py:make", "--segments=40", "--out", tmp_path / "run"]
    assert [command(*words, "--set", f"token=s3cr3t{n}") for n in (1, 1, 2)] == [0, 0, 2]
    assert command("report", tmp_path / "run") == 0
    printed = capsys.readouterr()
    assert "--set token has another value there" in printed.err
    assert not files_with("s3cr3t", tmp_path / "run") and "s3cr3t" not in printed.err + printed.out


@pytest.mark.parametrize("method", ["auto", "differences"])
def test_the_text_of_an_exception_goes_to_the_log_alone(method, tmp_path, caplog):
    def step(x, p):
        if p["a"] > 1:
            raise OSError("no table, with the password s3cr3t")
        return x / 2 + p["a"]

    result = sparsefr.linear_response(relaxing(step), method=method, steps=9000, out=tmp_path)
    assert_matches(result.derivative["x", "a"], (2, 0), 0.01)
    assert command("report", tmp_path) == 0
    assert "OSError" in result.warnings[0] and "s3cr3t" in caplog.text
    assert not files_with("s3cr3t", tmp_path)
