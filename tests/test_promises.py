"""What was released keeps working: its names, and the folders that it stored."""

import inspect
import json
import shutil

import numpy as np
import pytest
from models import Doubling
from samples import RUNS, unfinished
from support import TESTS, assert_matches, contents
from surface import surface

import sparsefr
from sparsefr.cli.main import main
from sparsefr.presenting.report import page
from sparsefr.version import FORMAT_VERSION


def test_the_released_surface_is_still_there(tmp_path):
    released, today = json.loads((TESTS / "data/surface.json").read_text()), surface(tmp_path)
    for kind in ("names", "flags", "keys", "header"):
        assert not set(released[kind]) - set(today[kind])
    for name, arguments in released["arguments"].items():
        now = today["arguments"][name]
        assert len(now["positional"]) >= len(arguments["positional"]), name
        for was, stays in zip(arguments["positional"], now["positional"], strict=False):
            assert was in (None, stays), name
        assert set(arguments["keywords"]) <= set(now["keywords"]), name
        assert set(now["required"]) <= set(arguments["required"]), name


def test_every_public_function_has_a_docstring():
    for module in (sparsefr, sparsefr.adapters, sparsefr.plots):
        assert all(inspect.getdoc(getattr(module, name)) for name in module.__all__)


@pytest.fixture(params=[1, 2, 3, 4], ids="format {}".format)
def samples(request, tmp_path):
    return shutil.copytree(TESTS / f"data/format-{request.param}", tmp_path / "samples")


def assert_same_parts(result, expected):
    for part in ("shadowing", "unstable"):
        assert result.to_dict()[part]["x"]["g"] == pytest.approx(expected[part]["x"]["g"], rel=1e-9)


def test_a_finished_folder_opens_whole_and_stays_as_it_is(samples):
    folder = samples / "finished"
    stored, before = json.loads((folder / "result.json").read_text()), contents(folder)
    result = sparsefr.load(folder)
    assert result.to_dict() == stored
    assert result.series[0].trace.shape == (48, 1)
    assert sparsefr.load(folder, window=2).settings["window"] == 2
    assert sparsefr.linear_response(Doubling(), out=folder, **Doubling.settings).to_dict() == stored
    assert contents(folder) == before


def test_an_unfinished_folder_resumes_with_the_command_that_made_it(samples):
    assert "unfinished" in sparsefr.load(samples / "unfinished", partial=True).warnings[0]
    resumed = sparsefr.linear_response(Doubling(), out=samples / "unfinished", **Doubling.settings)
    assert_same_parts(resumed, json.loads((samples / "finished/result.json").read_text()))


@pytest.mark.parametrize("name", ["finished", "unfinished"])
def test_an_old_folder_can_be_extended(name, samples):
    for segments in (48, 200):
        settings = {**Doubling.settings, "segments": segments}
        result = sparsefr.linear_response(Doubling(), out=samples / name, **settings)
    unbroken = sparsefr.linear_response(Doubling(), **settings)
    assert_same_parts(result, unbroken.to_dict())
    np.testing.assert_array_equal(result.series[0].objectives, unbroken.series[0].objectives)


@pytest.mark.parametrize("version", [2, 3, 4])
@pytest.mark.parametrize("name", ["adjoint", "differences"])
def test_the_other_estimators_folders_open_whole(name, version):
    folder = TESTS / f"data/format-{version}" / name
    result = sparsefr.load(folder)
    assert result.to_dict() == json.loads(folder.with_suffix(".json").read_text())
    assert all(np.isfinite(estimate.value).all() for estimate in result.derivative.values())
    assert result.series if "adjoint" in name else result.averages
    if result.averages:
        stored, derived = result.derivative["x", "g"], result.derived(lambda mean: mean["x"])["g"]
        assert abs(derived.value - stored.value) < 2 * stored.error
        assert derived.error < 2 * stored.error
        assert "averages against g" in page(result, {})


@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.parametrize("name", RUNS)
def test_each_kind_of_checkpoint_is_read_and_resumed(name, version, tmp_path, capsys):
    samples, (kind, call, _) = TESTS / f"data/format-{version}", RUNS[name]
    folder = shutil.copytree(samples / unfinished(name), tmp_path / name)
    assert main(["status", str(folder)]) == 0
    text = capsys.readouterr().out
    assert "unfinished" in text
    assert "checkpoint is in the spin-up" not in text
    if name != "sweep":
        assert main(["report", str(folder)]) == 0
        so_far = sparsefr.load(folder, partial=True)
        assert list(so_far.settings["parameters"]) == ["g"]
        assert set(so_far.timing) <= set(sparsefr.load(samples / name).timing)
    resumed, unbroken = call(kind(), out=folder), sparsefr.load(samples / name)
    if (name, version) == ("differences", 3):  # the rest of its steps now pay for more tests
        value, error = values_in(unbroken)
        assert values_in(resumed) == pytest.approx([value, error], abs=error / 4)
    else:
        assert values_in(resumed) == pytest.approx(values_in(unbroken), rel=1e-6)


def values_in(result):
    estimates = (
        result.derivative.values() if isinstance(result, sparsefr.Result) else result.mean["x"]
    )
    return np.ravel([(estimate.value, estimate.error) for estimate in estimates])


def old_folder(name, tmp_path):
    return shutil.copytree(TESTS / "data/format-2" / name, tmp_path / name)


def test_unfinished_differences_of_format_2_keep_their_averages(tmp_path):
    folder = old_folder("unfinished-differences", tmp_path)
    (before,) = sparsefr.load(folder, partial=True).averages
    settings = {"method": "differences", "steps": 200_000, "spinup": 100}
    result = sparsefr.linear_response(Doubling(), out=folder, **settings)
    assert before.settings["steps"] == 159_958 < result.settings["steps"] <= 200_000
    for name, blocks in before.arrays().items():
        np.testing.assert_array_equal(result.averages[0].arrays()[name], blocks)
    assert result.verdict == "reliable"
    assert result.derivative["x", "g"].error < 0.005  # the new steps alone would give 0.008
    assert json.loads((folder / "run.json").read_text())["format_version"] == FORMAT_VERSION


def test_two_parameters_and_a_seed_of_format_2_resume(tmp_path):
    system = sparsefr.adapters.from_step(
        lambda x, p: x / 2 + p["a"] * p["b"], [1.0, 2.0], {"a": 1.0, "b": 3.0}, {"J": sum}
    )
    settings = {"method": "differences", "steps": 40_000, "spinup": 100, "seed": 1}
    result = sparsefr.linear_response(
        system, out=old_folder("unfinished-pair", tmp_path), **settings
    )
    assert [e.value for e in result.derivative.values()] == pytest.approx([12, 4], rel=1e-4)


def test_an_unfinished_sweep_of_format_2_keeps_its_averages(tmp_path):
    settings = {"steps": 24_000, "spinup": 100, "tangents": 0}
    folder = old_folder("unfinished-sweep", tmp_path)
    resumed = sparsefr.sweep(Doubling(), "g", [0.1, 0.5], out=folder, **settings)
    fresh = sparsefr.sweep(Doubling(), "g", [0.1, 0.5], **settings)
    for one, other in zip(resumed.mean["x"], fresh.mean["x"], strict=True):
        assert_matches(one, (other.value, other.error), 0.002)


def edit_description(folder, part, **changes):
    description = json.loads((folder / "run.json").read_text())
    description[part] |= changes
    (folder / "run.json").write_text(json.dumps(description))


@pytest.mark.parametrize("version", [3, 4])
def test_a_sweep_opens_as_it_was_stored(version):
    folder = TESTS / f"data/format-{version}/sweep"
    assert sparsefr.load(folder).to_dict() == json.loads(folder.with_suffix(".json").read_text())


def test_an_old_sweep_keeps_its_default_method_once_it_is_of_todays_format(tmp_path):
    folder = shutil.copytree(TESTS / "data/format-3/unfinished-sweep", tmp_path / "sweep")
    kind, call, _ = RUNS["sweep"]
    with pytest.raises(sparsefr.Stopped):
        call(kind(), out=folder, walltime=0)
    description = json.loads((folder / "run.json").read_text())
    assert description["format_version"] == FORMAT_VERSION
    assert description["request"]["method"] == "covariance"
    assert values_in(call(kind(), out=folder)) == pytest.approx(values_in(call(kind())), rel=1e-6)


@pytest.mark.parametrize("samples", [1, 2, 3], indirect=True)
def test_an_old_request_without_damping_must_be_repeated(samples):
    edit_description(folder := samples / "unfinished", "request", undamped=True)
    with pytest.raises(sparsefr.UsageError, match="damping is False there and True here"):
        sparsefr.linear_response(Doubling(), out=folder, **Doubling.settings)
    assert sparsefr.linear_response(Doubling(), out=folder, damping=False, **Doubling.settings).mean


@pytest.mark.parametrize("name", ["EquationFlow", "EquationMap", "StagedFlow"])
def test_the_former_classes_of_a_rule_match_the_one_that_took_their_place(name, tmp_path):
    folder = shutil.copytree(TESTS / "data/format-3/unfinished", tmp_path / "run")
    edit_description(folder, "system", name=name)
    with pytest.raises(sparsefr.UsageError, match="another system"):
        sparsefr.linear_response(Doubling(), out=folder, **Doubling.settings)
    system = type("Equations", (Doubling,), {})()
    assert sparsefr.linear_response(system, out=folder, **Doubling.settings).mean
