"""Reading and editing OpenFOAM's files, which needs no OpenFOAM."""

import gzip
import shutil

import numpy as np
import pytest
from support import EXAMPLES

import sparsefr
from sparsefr.adapters.openfoam import objectives, parameters
from sparsefr.adapters.openfoam.dictionaries import Dictionary

TEXT = b"""/* a { comment; */ FoamFile { format ascii; }
#include "other"
nu nu [0 2 -1 0 0 0 0] 1e-05; // nu 3;
speed 2.;
inner { "(U|k).*" { table ((0 1.5) (10 -.25)); } div(phi,U) 7; $speed; code #{ a; } 4 #}; }
#includeFunc patchAverage(name=inlet,
    p)
alias $speed;
speed 4;
"""


@pytest.mark.parametrize(
    ("path", "value"),
    [("nu", 1e-5), ("speed", 4), ("inner/(U|k).*/table[3]", -0.25), ("inner/div(phi,U)", 7)],
)
@pytest.mark.parametrize("name", ["d", "d.gz"])
def test_any_number_is_found_and_replaced_alone(path, value, name, tmp_path):
    (tmp_path / name).write_bytes(gzip.compress(TEXT) if "gz" in name else TEXT)
    at = parameters.locate(tmp_path, "p", f"d/{path}")
    assert at.value == value
    parameters.write_values(tmp_path, {"p": at}, {"p": 0.1 + 0.2})
    assert (tmp_path / "d").read_bytes() == b"0.30000000000000004".join(
        [TEXT[: at.place[0]], TEXT[at.place[1] :]]
    )


@pytest.mark.parametrize(
    ("path", "words"),
    [
        ("d/nuu", "Did you mean 'nu'.*#include"),
        ("d/alias", "Name the entry that it refers to"),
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
        parameters.locate(tmp_path, "p", path)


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


@pytest.mark.parametrize(
    ("file", "header"),
    [("coefficient.dat", "# Time\tCs\tCd\tCd(f)"), ("forceCoeffs.dat", "# Time \tCm \tCd \tCl")],
    ids=["openfoam.com", "openfoam.org"],
)
def test_uneven_steps_are_averaged_over_time(file, header, tmp_path):
    (folder := tmp_path / "postProcessing/forces/2").mkdir(parents=True)
    rows = "2.25 0 4 0\n3 0 8 0\n3.5 0 1 0\n4 0 3 0\n"
    (folder / file).write_text(f"# Force coefficients\n# Aref : 1\n{header}\n{rows}")
    outputs = {"Cd": objectives.parse("Cd", "forces/Cd", ["forces"])}
    np.testing.assert_allclose(objectives.read(tmp_path, outputs, 2.0, 1.0, 2), [[7], [2]])
    with pytest.raises(sparsefr.UsageError, match=r"0 of the files .* 'CD2'. It wrote .*Cd"):
        objectives.read(tmp_path, {"Cd": objectives.Output("forces", None, "CD2")}, 2.0, 1.0, 2)
