"""Reading and editing OpenFOAM's files, which needs no OpenFOAM."""

import gzip
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import EXAMPLES

import sparsefr
from sparsefr.adapters.openfoam import conditions, functions, layout, objectives, parameters, reach
from sparsefr.adapters.openfoam.dictionaries import Dictionary
from sparsefr.adapters.openfoam.history import History
from sparsefr.adapters.openfoam.programs import Programs
from sparsefr.adapters.openfoam.restarts import lost_at_a_restart
from sparsefr.adapters.openfoam.view import View

TEXT = b"""/* a { comment; */ FoamFile { format ascii; }
#include "other"
nu nu [0 2 -1 0 0 0 0] 1e-05; // nu 3;
speed 2.;
inner { "(U|k).*" { table ((0 1.5) (10 -.25)); } div(phi,U) 7; $speed; code #{ a; } 4 #}; }
#includeFunc patchAverage(name=inlet,
    p)
"""


def locate(case, path):
    """With nothing on PATH, so that no macro can be expanded."""
    return parameters.locate(View(case, case / ".view", Programs({"PATH": ""})), "p", path)


@pytest.mark.parametrize(
    ("path", "value"),
    [("nu", 1e-5), ("speed", 2), ("inner/(U|k).*/table[3]", -0.25), ("inner/div(phi,U)", 7)],
)
@pytest.mark.parametrize("name", ["d", "d.gz"])
def test_any_number_is_found_and_replaced_alone(path, value, name, tmp_path):
    (tmp_path / name).write_bytes(gzip.compress(TEXT) if "gz" in name else TEXT)
    at = locate(tmp_path, f"d/{path}")
    assert at.value == value
    assert parameters.contents_with(tmp_path, {"p": at}, {"p": 0.1 + 0.2})[
        "d"
    ] == b"0.30000000000000004".join([TEXT[: at.place[0]], TEXT[at.place[1] :]])


@pytest.mark.parametrize(
    ("path", "words"),
    [
        ("d/nuu", "Did you mean 'nu'.*#include"),
        ("d/inner/(U|k).*/table", "holds 4 number"),
        ("d/inner", "no number"),
        ("wide/nu", "Save it as UTF-8"),
        ("../d/nu", "Give a file of the case"),
        ("constant/physicalProperties/nu", "has transportProperties in its place"),
        ("system/blockMeshDict/vertices[0]", "never reads"),
    ],
)
def test_a_wrong_path_says_what_to_give(path, words, tmp_path):
    shutil.copytree(EXAMPLES / "openfoam/cavity", tmp_path, dirs_exist_ok=True)
    (tmp_path / "d").write_bytes(TEXT)
    (tmp_path / "wide").write_bytes(TEXT.decode().encode("utf-16"))
    with pytest.raises(sparsefr.UsageError, match=words):
        locate(tmp_path, path)


def test_binary_lists_may_hold_any_bytes():
    values = np.frombuffer(b';)} /*"(' * 6, "<f8")
    data = (
        b"FoamFile { format binary; }\nv nonuniform List<vector> 2("
        + values.tobytes()
        + b");\nw 3;"
    )
    dictionary = Dictionary(data, "U")
    np.testing.assert_array_equal(dictionary.numbers(("v",)), values.reshape(2, 3))
    assert dictionary.text("w") == "3"


def history(run, tables, path, is_even=False):
    for name, text in tables.items():
        (file := run / "postProcessing" / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
    return History(run, {"J": objectives.parse("J", path, ["f"])}, 2.0, 1.0, is_even)


def test_uneven_steps_are_averaged_over_time_as_they_are_written(tmp_path):
    text = "# Aref : 1\n# Time\tCs\tCd\tCd(f)\n2.25 0 4 0\n3 0 8 0\n3.5 0 1 0\n4 0 3"
    growing = history(tmp_path, {"f/2/coefficient.dat": text}, "f/Cd")
    np.testing.assert_allclose(growing.read(), [[7]])
    (tmp_path / "postProcessing/f/2/coefficient.dat").write_text(text + "0 0\n")
    np.testing.assert_allclose(growing.read(), [[15.5]])


def test_a_time_step_that_collapses_is_an_error(tmp_path):
    rows = "".join(f"{2 + 1e-7 * n} 1\n" for n in range(1, 2000))
    with pytest.raises(sparsefr.RunError, match="collapsed from 1 to 1e-07"):
        history(tmp_path, {"f/2/a.dat": rows}, "f/1").read()


def test_a_table_that_skips_steps_is_refused(tmp_path):
    with pytest.raises(sparsefr.UsageError, match="not written at every step"):
        history(tmp_path, {"f/2/a.dat": "4 1\n6 2\n8 3\n"}, "f/1", is_even=True).read()


def test_what_feeds_an_objective_is_retimed_and_what_acts_on_the_run_is_not():
    given = b"""
    f { functionObject g; field own; } g { parts { functionObject h; } } h { enabled false; }
    maker { type coded; timeEnd 1; codeWrite #{ new volScalarField("own", 2*p); #}; }
    kick { type coded; executeInterval 9; codeExecute #{ get<volScalarField>("own") *= 2; #}; }
    call { type systemCall; executeControl writeTime; }
    film { type surfaces; timeEnd 1; writeControl timeStep; }
    """
    added = functions.settings_for(["f"], functions.entries_of(Dictionary(given, "d"), ()))
    merged = Dictionary(added.encode(), "d")
    assert {name: merged.text(name, "writeControl") for name in merged.keys_in()} == {
        **dict.fromkeys(["f", "g", "h", "maker"], "timeStep"),
        "film": "writeTime",
    }


FORCE = {"f/2/force.dat": "# Time\t(total_x total_y)\t(viscous_x viscous_y)\n3\t(1 2)\t(4 8)\n"}
SPLIT_FORCE = {"f/2/forces.dat": "# Time\tforces(pressure viscous)\n3\t((1 2 3) (4 8 9))\n"}
MIXED = {"f/2/v.dat": "# Time\tvolAverage(p)\tvolAverage(U)\n3\t1\t(2 4 8)\n"}
PATCHES = {"f/2/q.dat": "# Time\tpatch\tintegral\n3\thot\t1\n3\tcold\t2\n"}
PROBED = "# Probe 0 (0 0 0)\n# Probe 1 (1 0 0)\n#  Probe 0 1\n#  Time\n3 {} 16\n"
PROBES = {"f/2/T.air": PROBED.format(1), "f/2/T.water": PROBED.format(2)}
REGIONS = {"solid/f/2/T": PROBED.format(1), "f/fluid/2/T": PROBED.format(2)}


@pytest.mark.parametrize(
    ("tables", "path", "value"),
    [
        (FORCE, "f/viscous_y", 8),
        (FORCE, "f/force/1+3", 5),
        (SPLIT_FORCE, "f/forces_pressure[0]+forces_viscous[0]", 5),
        (MIXED, "f/volAverage(p)", 1),
        ({"f/2/own.csv": "Time, lift, drag\n3, 1, 2\n"}, "f/drag", 2),
        (MIXED, "f/volAverage(U)[1]", 4),
        (PATCHES, "f/cold/integral", 2),
        (PROBES, "f/T.water/probe0", 2),
        (PROBES, "f/T.air/2", 16),
        (REGIONS, "f/solid/probe0", 1),
        (REGIONS, "f/fluid/T/probe0", 2),
    ],
)
def test_columns_rows_and_files_are_chosen_by_name(tables, path, value, tmp_path):
    assert history(tmp_path, tables, path).read(is_over=True).tolist() == [[value]]


@pytest.mark.parametrize(
    ("tables", "path", "words"),
    [
        (PATCHES, "f/integral", "f/q/hot/integral, f/q/cold/integral"),
        (PATCHES, "f/warm/integral", "a row for hot, a row for cold"),
        (PATCHES, "f/hot/patch", "the time, or a word"),
        (PROBES, "f/T/probe0", "f/T.air/probe0, f/T.water/probe0"),
        (PROBES, "f/T.air/0", "the time, or a word.*Time probe0 probe1"),
        (REGIONS, "f/probe0", "could be any"),
        (MIXED, "f/volAverage(U)", r"It wrote v .*volAverage\(U\)\[0\]"),
        ({}, "f/1", "It wrote no table"),
    ],
)
def test_nothing_is_picked_in_silence(tables, path, words, tmp_path):
    with pytest.raises(sparsefr.UsageError, match=words):
        history(tmp_path, tables, path).read(is_over=True)


def test_tables_may_arrive_late_and_with_gaps(tmp_path):
    rows, folder = "# Time\tx\n3 1\n4 2\n5 3\n", tmp_path / "postProcessing/f/2"
    tables = {"f/2/force.dat": "", "f/2/moment.dat": rows}
    named, vague = (history(tmp_path, tables, path) for path in ("f/force/x", "f/x"))
    assert not len(named.read())
    vague.read()
    (folder / "force.dat").write_text(rows + "6 \0\0\0\0\0\n")
    assert named.read().tolist() == [[1], [2], [3]]
    (folder / "force.dat").write_text(rows + "6 4\n7 5\n")
    assert named.read().tolist() == [[4], [5]]
    with pytest.raises(sparsefr.UsageError, match="could be any"):
        vague.read()


def test_a_column_that_is_given_by_its_place_is_named(tmp_path):
    (forces := history(tmp_path, SPLIT_FORCE, "f/1")).read(is_over=True)
    assert forces.columns[0].note.endswith("f/forces/forces_pressure[0].")


def test_a_condition_is_replaced_whole_and_keeps_its_present_value(tmp_path):
    given = 'speed %s; boundaryField { "l.*" { type a; f { level %s; } value uniform 0; } w {} }'
    before, after = (Dictionary((given % (u, u)).encode(), "0/U") for u in (1, 2))
    for name, text in {
        "constant/polyMesh/boundary": "2 ( lid { type wall; } w { type wall; } )",
        "5/U": "boundaryField { lid { type a; fCoeffs { level 1; } value uniform 7; } w { x 3; } }",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    conditions.carry_over(after, reach.changes(before, after), tmp_path, "5")
    assert (tmp_path / "5/U").read_text() == (
        "boundaryField { lid { type a; f { level 2; } value uniform 7; } w { x 3; } }\nspeed 2;\n"
    )


@pytest.mark.parametrize(
    ("name", "text", "is_lost"),
    [
        ("U", "in { type turbulentDFSEMInlet; }", True),
        ("U", "in { type fixedValue; } // type turbulentInlet;", False),
        ("k", "in { type turbulentIntensityKineticEnergyInlet; }", False),
        ("U", "in { code #{ static label count = 0; #}; }", True),
        ("U", "in { code #{ operator==(sin(t - time.startTime().value())); #}; }", True),
        ("U", "in { code #{ static const scalar f = 2; operator==(sin(f*t)); #}; }", False),
        ("U", "internalField #codeStream { code #{ Random noise(1); #}; };", False),
        ("sprayCloudProperties", "", True),
        ("functions", "kick { type coded; executeControl runTime; }", True),
        ("functions", "kick { type coded; executeControl timeStep; }", False),
    ],
)
def test_state_that_is_only_in_memory_is_found(name, text, is_lost, tmp_path):
    (tmp_path / name).write_text(text)
    objects = functions.entries_of(Dictionary.read(tmp_path / name), ())
    assert bool(lost_at_a_restart(tmp_path, [Path(name)], objects)) == is_lost


def test_files_beside_the_setup_count_only_if_it_names_them(tmp_path):
    (tmp_path / "constant").mkdir()
    (tmp_path / "constant/a").write_text('#include "../settings"')
    (tmp_path / "settings").write_text('file "<case>/table.csv";')
    for name in ("table.csv", "Allrun"):
        (tmp_path / name).touch()
    named = layout.named_by_setup(tmp_path, layout.inputs_of(tmp_path, [], False))
    assert [file.name for file in named] == ["settings", "table.csv"]
