"""What was released keeps working: its names, and the folders that it stored."""

import inspect
import json
import shutil

import numpy as np
import pytest
from models import Doubling
from support import TESTS, contents
from surface import surface

import sparsefr

RELEASES = sorted((TESTS / "data").glob("surface-*.json"))


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    return surface(tmp_path_factory.mktemp("surface"))


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_the_released_surface_is_still_there(path, today):
    released = json.loads(path.read_text())
    for kind in ("names", "flags", "keys", "header"):
        assert not set(released[kind]) - set(today[kind])
    for name, arguments in released["arguments"].items():
        now = today["arguments"][name]
        assert now["positional"][: len(arguments["positional"])] == arguments["positional"], name
        assert set(arguments["keywords"]) <= set(now["keywords"]), name
        assert set(now["required"]) <= set(arguments["required"]), name


def test_every_public_function_has_a_docstring():
    for module in (sparsefr, sparsefr.adapters, sparsefr.plots):
        assert all(inspect.getdoc(getattr(module, name)) for name in module.__all__)


@pytest.fixture(params=[1, 2], ids="format {}".format)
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


@pytest.mark.parametrize("name", ["adjoint", "differences"])
def test_the_other_estimators_folders_open_whole(name):
    folder = TESTS / "data/format-2" / name
    result = sparsefr.load(folder)
    assert result.to_dict() == json.loads(folder.with_suffix(".json").read_text())
    assert all(np.isfinite(estimate.value).all() for estimate in result.derivative.values())
    assert result.series if name == "adjoint" else result.averages
