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
        ("#DIV/0!\n1\n2\n3\n", "#DIV/0! stands"),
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
        "1.5 -2\n2.5 -3",
        "# forces\n# Time\tLift\tDrag\tMoment\n0.1\t-2\t1.5\t9\n0.2\t-3\t2.5\t9\n",
        '"forces"\n"Time Step" "lift etc.."\n("Time Step" "lift" "drag")\n1 -2 1.5\n2 -3 2.5\n',
        'TITLE = "run"\nVARIABLES = "t"\n"LIFT"\n"DRAG"\nZONE T="a", I=2\n1 -2 1.5\n2 -3 2.5\n',
        "time,lift,drag\ns,N,N\n1,-2,1.5\n2,-3,2.5\n",
        "# time lift drag\n# --------\n1 -2 1.5\n2 -3 2.5\n",
        "time [s] lift [N] drag [N]\n1 -2 1.5\n2 -3 2.5\n",
        "# Time-averaged data for lift\n# TimeStep drag side lift\n1 1.5 0 -2\n2 2.5 0 -3\n",
        "# time drag lift\n# lift drag test\n1 1.5 -2\n2 2.5 -3\n",
        '@ view 0.15, 0.15, 0.75\n@ s0 legend "Lift"\n@ s1 legend "Drag"\n1 -2 1.5\n2 -3 2.5\n',
        "#! FIELDS time lift drag\n#! SET min_lift -pi\n1 -2 1.5\n2 -3 2.5\n",
        "units lj\n  32 atoms\nStep Temp Press\n0 7 7\nLoop time of 1\nStep Lift Drag\n"
        "1 -2 1.5\nWARNING: a bond is long\n2 -3 2.5\nLoop time of 1 on 1 procs\n99.8% CPU use\n",
        '# 1: Time (s)\n# 2: Drag (N)\n# 3: Lift (N)\n# 4: File\n1 1.5 -2 ""\n2 2.5 -3 out/a-1\n',
        "date,drag,lift,note\n2020-01-01,1.5,-2,\n2020-01-02,2.5,-3,calm\n",
        "drag;lift;\n1.5;-2;\n;;\n2.5;-3;\n",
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
        ("0.1 1.5 -2\n0.2 2.5 -3\n", "It has 3 columns"),
        ("# lift drag\n1 -2 1.5\n2 -3 2.5\n", "3 columns. The line above them has 2 names"),
        ("# istep drag lift\n1 1.5 -2 7\n", "4 columns. The line above them has 3 names"),
        ("# history of lift and drag\n1 2 3 4 5\n", "It has 5 columns"),
        ("# time Cl Cd\n1 2 3\n", "Its columns are time, Cl, Cd"),
        ("drag drag lift\n1 2 3\n", "Its columns are drag, drag, lift"),
        ("1.5 -2\n2.5\n", "line 2 has 1 of 2 columns"),
        ("1 2 3 4\n", "unclear which"),
        ("lift other\n1 2\n", "unclear which"),
        ("time drag\n1 2\n", "unclear which"),
        ("time,Cd\n1,2\n", "Its columns are time, Cd"),
        ("1.5 -2 0.1\n2.5 -3 0.2\n2.7 -1 0.3\n", "unclear which"),
        ("time,drag,lift\n1,2,\n", "a value is missing"),
    ],
)
def test_unclear_histories_are_refused(text, words, tmp_path):
    (tmp_path / "h").write_text(text)
    with pytest.raises(sparsefr.SparsefrError, match=words):
        read_history(tmp_path / "h", ["drag", "lift"])


def test_case_tells_a_temperature_from_the_time_and_columns_can_be_counted(tmp_path):
    (tmp_path / "h").write_text("# t T q\n1 2 3\n")
    values, times = read_history(tmp_path / "h", ["T", 2])
    assert (values.tolist(), times.tolist()) == ([[2, 3]], [1])
    (tmp_path / "h").write_text("# t Tmean\n1 7\n")
    with pytest.raises(sparsefr.RunError, match="Its columns are t, Tmean"):
        read_history(tmp_path / "h", ["T"])


def test_only_the_last_inner_iteration_of_a_step_counts(tmp_path):
    rows = "".join(f"{n}, {k}, {10 * n + k}\n" for n in range(3) for k in range(2 + n))
    (path := tmp_path / "h").write_text(f'"Time_Iter","Inner_Iter",   "CD"  \n{rows}')
    assert read_history(path, ["CD"], steps=3).values.ravel().tolist() == [1, 12, 23]


def test_a_file_of_many_pieces_is_read_whole_and_names_the_line_at_fault(tmp_path):
    table = np.random.default_rng(0).normal(size=(60_000, 3))
    np.savetxt(path := tmp_path / "h", table, header="x lift drag")
    assert np.array_equal(read_history(path, ["drag", "lift"]).values, table[:, :0:-1])
    with open(path, "a") as file:
        file.write("1 2\n")
    with pytest.raises(sparsefr.UsageError, match="line 60002 has 2 of 3"):
        read_history(path, ["drag"])


@pytest.mark.parametrize(
    "text",
    [
        "v,u\n4,1\n5,2\n6,3\n",
        '# start\n"V [m/s]";"U [m/s]"\n4;1\n5;2\n6;3',
        "cell x u v\n0 0.5 1 4\n1 1.5 2 5\n2 2.5 3 6\n",
        "v,side,u\n4,left,1\n5,middle,2\n6,right,3\n",
    ],
)
def test_a_starts_header_is_honoured(text, tmp_path):
    start = {"u": np.zeros(3), "v": np.zeros(3)}
    system = sparsefr.adapters.from_step(lambda x, p: x, start, {"a": 1.0}, {"u": lambda x: x["u"]})
    (tmp_path / "x").write_text(text)
    assert own_rows(Stepper(system, Group()), tmp_path / "x").tolist() == [1, 2, 3, 4, 5, 6]
    (tmp_path / "x").write_text("v,w\n4,1\n5,2\n6,3\n")
    with pytest.raises(sparsefr.UsageError, match=r"are v, w\. They must be .*: u, v"):
        own_rows(Stepper(system, Group()), tmp_path / "x")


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
