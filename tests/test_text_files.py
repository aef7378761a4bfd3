import numpy as np
import pytest

import sparsefr
from sparsefr.adapters.solver_files import read_history
from sparsefr.parallel.group import Group
from sparsefr.stepping.stepper import Stepper
from sparsefr.storage.state_files import own_rows
from sparsefr.systems.solenoid import Solenoid

STATE = [0.25, -1500.0, 3e-120]


def read_state(path):
    return own_rows(Stepper(Solenoid(dim=3), Group()), path).tolist()


@pytest.mark.parametrize(
    "text",
    [
        b"0.25\n-1500\n3e-120\n",
        b"0.25, -1.5e3, 3e-120",
        b"# saved at t = 100\r\nx,y,z\r\n\r\n.25,-1500.,3E-120,\r\n",
        b"state at step 100\n 2.5D-01\t-1.5d+03 ! Fortran\n 0.3-119\n",
        b'% MATLAB\r"0.25";"-1500";"3e-120"\r',
        b"temp\xe9rature\n0.25 -1500 3e-120\n",
        "u\n+0.25\n\u22121500\n3e-120\n".encode("utf-8-sig"),
        b" 1*0.25, 1*-1500.0, 3e-120\n",
        b" 2.500E-01-1.500E+03\n 3.000-120\n",
        b"3\n(\n0.25\n-1500\n3e-120\n)\n;\n",
        b"1\n(\n(0.25 -1500 3e-120)\n)\n",
        b"3(0.25 -1500 3e-120);\n",
    ],
)
def test_states_as_people_save_them(text, tmp_path):
    (tmp_path / "x").write_bytes(text)
    assert read_state(tmp_path / "x") == STATE


@pytest.mark.parametrize("array", [np.array(STATE), np.array([STATE], ">f8").T])
def test_npy_states(array, tmp_path):
    np.save(tmp_path / "x.npy", array)
    assert read_state(tmp_path / "x.npy") == STATE


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1\n2\n", "holds 2 numbers"),
        ("0,5\n1,5\n2,5\n", "holds 6 numbers"),
        ("0,5;1,5;2,5\n", "line 1: '0,5' is not a number"),
        ('7,"1,200.5"\n', "line 1: '1,200.5' is not a number"),
        ("1\nx\n2\n3\n", "line 2: 'x' is not a number"),
        ("1.0x\n1\n2\n3\n", "line 1: '1.0x' is not a number"),
        ("1,,2,3\n", "a value is missing"),
        ("nan\n1\n2\n3\n", "not a finite number"),
        ("1\n********\n3\n", "not a finite number"),
        ("#DIV/0!\n1\n2\n3\n", "line 1: #DIV/0! stands"),
        ("", "holds 0 numbers"),
    ],
)
def test_unclear_states_are_refused(text, words, tmp_path):
    (tmp_path / "x").write_text(text)
    with pytest.raises(sparsefr.UsageError, match=words):
        read_state(tmp_path / "x")


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("header", ["", "\n", "# u\n"])
def test_a_wide_encoding_is_refused_with_its_cure(encoding, header, tmp_path):
    (tmp_path / "x").write_text(f"{header}1\n2\n3\n", encoding=encoding)
    for read in (read_state, lambda path: read_history(path, ["u"])):
        with pytest.raises(sparsefr.UsageError, match=r"UTF-16.*Save it as text in UTF-8"):
            read(tmp_path / "x")


def test_a_pickle_is_never_loaded(tmp_path):
    np.save(tmp_path / "x.npy", np.array([1, 2, None]))
    with pytest.raises(sparsefr.UsageError, match="Cannot read"):
        read_state(tmp_path / "x.npy")


@pytest.mark.parametrize(
    "text",
    [
        "1.5 -2\n2.5 -3\n",
        "0.1 1.5 -2\n0.2 2.5 -3\n",
        "# forces\n# Time\tLift\tDrag\tMoment\n0.1\t-2\t1.5\t9\n0.2\t-3\t2.5\t9\n",
        '"forces"\n"Time Step" "lift etc.."\n("Time Step" "lift" "drag")\n1 -2 1.5\n2 -3 2.5\n',
        'TITLE = "run"\nVARIABLES = "t"\n"LIFT"\n"DRAG"\nZONE T="a", I=2\n1 -2 1.5\n2 -3 2.5\n',
        "time,lift,drag\ns,N,N\n1,-2,1.5\n2,-3,2.5\n",
        "# time lift drag\n# --------\n1 -2 1.5\n2 -3 2.5\n",
        "time [s] lift [N] drag [N]\n1 -2 1.5\n2 -3 2.5\n",
        "# lift drag\n1 -2 1.5\n2 -3 2.5\n",
        "# Time\t(lift drag side)\n1\t(-2 1.5 0)\n2\t(-3 2.5 0)\n",
        "# Time\tsolver\tlift\tdrag\tdrag(f)\n1\tGAMG\t-2\t1.5\t7\n2\tGAMG\t-3\t2.5\t7\n",
        '"Iter", "lift" , "drag"\n0, -2, 1.5\n"Iter", "lift" , "drag"\n1, -3, 2.5\n',
        'step,"drag","lift"\r\n1,1.5D0,-2\r\n2,0.25D+01,-3\r\n\r\n',
    ],
)
def test_histories_as_solvers_write_them(text, tmp_path):
    (tmp_path / "h").write_bytes(text.encode())
    assert read_history(tmp_path / "h", ["drag", "lift"]).values.tolist() == [[1.5, -2], [2.5, -3]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1.5 -2\n2.5 -3", "half written"),
        ("1.5 -2\n2.5\n", "line 2 has 1 of 2 columns"),
        ("1 2 3 4\n", "unclear which"),
        ("lift other\n1 2\n", "unclear which"),
        ("time drag\n1 2\n", "unclear which"),
        ("time,Cd\n1,2\n", "Its header names time, Cd"),
        ("1.5 -2 0.1\n2.5 -3 0.2\n2.7 -1 0.3\n", "unclear which"),
        ("time,drag,lift\n1,2,\n", "unclear which"),
    ],
)
def test_unclear_histories_are_refused(text, words, tmp_path):
    (tmp_path / "h").write_text(text)
    with pytest.raises(sparsefr.RunError, match=words):
        read_history(tmp_path / "h", ["drag", "lift"])


@pytest.mark.parametrize(
    ("text", "name", "taken"),
    [
        ("time,Cl\n1,7\n2,8\n", "Cd", "Cl"),
        ("# t Tmean\n1 7\n2 8\n", "T", "Tmean"),
        ("cd flow_time\n7 1\n8 2\n", "drag", "cd"),
    ],
)
def test_a_column_taken_by_its_place_is_never_the_time_and_is_named(text, name, taken, tmp_path):
    (tmp_path / "h").write_text(text)
    values, (guess,) = read_history(tmp_path / "h", [name])
    assert (values.tolist(), guess.startswith(f"Column {taken!r}")) == ([[7], [8]], True)
    assert not read_history(tmp_path / "h", {name: taken}).guesses


def test_case_tells_a_temperature_from_the_time_and_columns_can_be_counted(tmp_path):
    (tmp_path / "h").write_text("# t T q\n1 2 3\n")
    assert read_history(tmp_path / "h", {"T": "T", "flux": 2}).values.tolist() == [[2, 3]]


def test_a_spreadsheets_negative_in_brackets_is_not_read_as_positive(tmp_path):
    (tmp_path / "h").write_text("time,drag,lift\n0.1,1.31,(0.21)\n")
    with pytest.raises(sparsefr.UsageError, match=r"'\(0.21\)' is not a number"):
        read_history(tmp_path / "h", ["drag", "lift"])


@pytest.mark.parametrize(
    "header",
    [
        "# 1:time 2:drag 3:lift",
        "# [1]=time     [2]=drag [3]=lift",
        "# (0) time, (1) drag, (2) lift",
        "# 1: time\n# 2: drag [N]\n# 3: lift",
    ],
)
def test_a_numbered_header_is_read_by_name(header, tmp_path):
    (path := tmp_path / "history").write_text(f"{header}\n0.1 2 3\n0.2 4 5\n")
    assert read_history(path, ["lift", "drag"]).values.tolist() == [[3, 2], [5, 4]]
