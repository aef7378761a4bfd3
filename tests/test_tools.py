import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from models import Circle, Relaxation
from support import CIRCLE, SOLENOID, assert_matches, cli, cli_json

import sparsefr
from sparsefr.cli.main import main
from sparsefr.systems.lorenz63 import Lorenz63
from sparsefr.systems.solenoid import Solenoid

NASTY = "<script>alert(1)</script> $x^$ \x1b[31m"


@pytest.mark.ranks
@pytest.mark.long
def test_a_sweep_is_the_same_on_any_number_of_ranks(tmp_path):
    command = ["sweep", "solenoid", "--wrt=gamma", "--range", "0.08", "0.12", "--points=5"]
    command += ["--steps=500000", "--tangents=1", "--segments=1000"]
    serial, spread = cli_json(*command), cli_json(*command, "--plot", tmp_path / "s.svg", ranks=2)
    assert (serial["mean"], serial["slope"]) == (spread["mean"], spread["slope"])
    assert_matches(serial["slope"]["phi"], SOLENOID, 0.012)
    assert spread["tangents"][0]["settings"]["parameters"] == {"gamma": 0.1}
    assert "<svg" in (tmp_path / "s.svg").read_text()


@pytest.mark.ranks
def test_a_sweep_takes_differences_at_its_own_values_on_copies_of_a_distributed_system():
    command = ["sweep", "plate", "--set", "n=8", "rotors=1", "--wrt=heat", "--range", "2", "3"]
    command += ["--points=2", "--steps=200", "--tangents=1", "--method=differences"]
    (tangent,) = cli_json(*command, "--tolerance=0.2", ranks=2)["tangents"]
    low, high = tangent["settings"]["ranges"]["heat"]
    assert low < tangent["settings"]["parameters"]["heat"] == 3 < high


def test_a_sweep_takes_only_the_keywords_of_a_run():
    with pytest.raises(TypeError, match="undamped"):
        sparsefr.sweep(Relaxation(), "p", [1, 2], undamped=True)


def test_a_sweep_restores_the_parameter():
    system = Relaxation()
    swept = sparsefr.sweep(system, "p", [1, 2, 3], steps=100, tangents=3, segments=40)
    assert system.parameters == {"p": 2.0}
    assert swept.slope["square"].value == pytest.approx(4)
    assert [r.derivative["square", "p"].value for r in swept.tangents.values()] == pytest.approx(
        [2, 4, 6]
    )


def test_path_perturbation_is_right_and_its_error_explodes_with_the_window():
    short, long = (
        sparsefr.path_perturbation(Solenoid(), window=w, samples=20_000)["phi", "gamma"]
        for w in (2, 8)
    )
    assert long.error > 30 * short.error
    assert_matches(
        sparsefr.path_perturbation(Circle(), window=3, samples=40_000)["cos", "g"], CIRCLE, 0.02
    )


def test_the_report_is_self_contained_and_escapes_names(tmp_path):
    system = type("<b>Mine</b>", (Circle,), {"objectives": (NASTY,)})()
    result = sparsefr.linear_response(system, segments=300, out=tmp_path)
    cli("report", tmp_path)
    page = (tmp_path / "report.html").read_text()
    for text in (page, result._repr_html_()):
        assert "<script" not in text
        assert "<b>" not in text
        assert "&lt;script&gt;" in text
        assert "Verdict: reliable" in text
    assert "\x1b" not in repr(result)
    assert re.findall(r'(?:src|href)="(.{14})', page) == ["data:image/png"] * 7


@pytest.mark.parametrize(
    ("stops", "words", "images"), [(1, "the spin-up", 1), (20, "pass 1", 3), (45, "pass 2", 6)]
)
def test_the_report_of_an_unfinished_run(stops, words, images, tmp_path):
    for _ in range(stops):
        with pytest.raises(sparsefr.Stopped):
            sparsefr.linear_response(
                Lorenz63(),
                "rho",
                unstable_dim=1,
                segments=25,
                segment_steps=100,
                spinup=300,
                out=tmp_path,
                walltime=0,
            )
    assert main(["report", str(tmp_path)]) == 0
    page = (tmp_path / "report.html").read_text()
    assert f"unfinished: its last checkpoint is in {words}" in page
    assert page.count("<img") == images
    with pytest.raises(sparsefr.RunError, match="has not finished"):
        sparsefr.load(tmp_path)


@pytest.mark.parametrize(
    ("make", "method"),
    [(Relaxation, "covariance"), (Solenoid, "fast-response"), (Solenoid, "shadowing")],
)
def test_the_report_of_every_kind_of_run(make, method, tmp_path):
    sparsefr.linear_response(make(), method=method, segments=100, out=tmp_path)
    assert main(["report", str(tmp_path)]) == 0
    page, is_steady = (tmp_path / "report.html").read_text(), make is Relaxation
    assert ("<td>state</td><td>2</td>" if is_steady else 'alt="theta"') in page
    assert ("running estimate" in page, "The trace" in page) == (
        not is_steady,
        method == "fast-response",
    )


def test_plots_draw_the_results_own_numbers():
    result = sparsefr.linear_response(Solenoid(), segments=400)
    ax = sparsefr.plots.running_estimate(result, Figure().add_subplot())
    ends = [line.get_ydata()[-1] for line in ax.lines]
    assert ends == pytest.approx(
        [table["phi", "gamma"].value for table in (result.shadowing, result.derivative)]
    )
    windows, curve = sparsefr.plots.window_curve(result, Figure().add_subplot()).lines[0].get_data()
    assert curve[np.equal(windows, result.settings["window"])] == pytest.approx(
        result.unstable["phi", "gamma"].value
    )
