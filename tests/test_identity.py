"""A run folder belongs to one system, and `merge` pools only runs of one."""

from itertools import permutations

import numpy as np
import pytest
from models import Circle, heated
from support import SOLENOID, TESTS, assert_matches, cli, cli_json, contents, numbers

import sparsefr
from sparsefr.adapters import from_model, from_step
from sparsefr.systems.solenoid import Solenoid

SETTINGS = {"segments": 300, "segment_steps": 3, "unstable_dim": 1, "spinup": 20}


def circle_with(**members):
    return type("Circle", (Circle,), members)()


def scaled(name):
    return circle_with(**{name: lambda *arguments: 1.001 * getattr(Circle, name)(*arguments)})


OPERATORS = ["apply_jacobian", "perturbation", "apply_gradient", "apply_hessian", "apply_dX"]
EDITS = {
    **{name: (Circle, lambda name=name: scaled(name)) for name in OPERATORS},
    "a term that is zero at the start": (heated, lambda: heated(damping=0.8)),
    "an objective clipped at its extremes": (
        heated,
        lambda: heated(objective=lambda x: min(x[1], 1.9)),
    ),
    "a source that differs in a small region": (
        heated,
        lambda: heated(source=lambda angle: max(np.cos(angle), -0.99)),
    ),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_system_does_not_get_the_old_result(edit, tmp_path):
    original, edited = EDITS[edit]
    result = sparsefr.linear_response(original(), out=tmp_path, **SETTINGS)
    before = contents(tmp_path)
    with pytest.raises(sparsefr.UsageError, match=f"another system.*{edit * (edit in OPERATORS)}"):
        sparsefr.linear_response(edited(), out=tmp_path, **SETTINGS)
    assert contents(tmp_path) == before
    assert numbers(sparsefr.linear_response(original(), out=tmp_path, **SETTINGS)) == numbers(
        result
    )


def test_another_keyword_on_the_command_line_is_another_system(tmp_path):
    (tmp_path / "mine.py").write_text(
        f"import sys; sys.path.append({str(TESTS)!r})\nimport models\n"
        "def make(limit=9.0):\n    return models.heated(objective=lambda x: min(x[1], limit))\n"
    )
    command = ["run", f"{tmp_path}/mine.py:make", "--segments=30", "--out", tmp_path / "run"]
    cli(*command)
    assert "stored result" in cli(*command, "--set", "limit=9").stderr
    assert "--set limit is left out there" in cli(*command, "--set", "limit=8", status=2).stderr


@pytest.mark.ranks
@pytest.mark.parametrize("numbered", [False, True])
@pytest.mark.long
def test_ranks_that_order_the_unknowns_in_another_way(numbered, tmp_path):
    command = [
        "run",
        f"{TESTS}/faulty.py:DealtRing",
        "--set",
        f"numbered={numbered}",
        "--method=shadowing",
        "--out",
    ]
    cli(*command, tmp_path / "a", "--segments=150", ranks=2)
    if not numbered:
        refusal = cli(*command, tmp_path / "a", "--segments=300", ranks=3, status=2)
        assert "row_numbers" in refusal.stderr
        return
    for name, ranks in (("a", 3), ("b", 1)):
        cli(*command, tmp_path / name, "--segments=300", ranks=ranks)
    np.testing.assert_array_equal(*(np.load(tmp_path / name / "final_state.npy") for name in "ab"))


def test_merging_a_job_array(tmp_path):
    folders = [tmp_path / str(seed) for seed in range(4)]
    for seed, folder in enumerate(folders):
        sparsefr.linear_response(Solenoid(), segments=5000 + 500 * seed, seed=seed, out=folder)
    merged = cli_json("merge", *folders)
    assert (merged["verdict"], merged["warnings"], merged["settings"]["ensemble"]) == (
        "reliable",
        [],
        4,
    )
    assert_matches(merged["derivative"]["phi"]["gamma"], SOLENOID, 0.009)
    with pytest.raises(sparsefr.UsageError, match="share seed 0"):
        sparsefr.merge(folders[:1] * 2)
    sparsefr.linear_response(Solenoid(dim=3), segments=40, out=tmp_path / "other")
    with pytest.raises(sparsefr.UsageError, match="unknowns"):
        sparsefr.merge([folders[1], tmp_path / "other"])


@pytest.mark.parametrize(
    "makers",
    [
        EDITS["apply_dX"],
        EDITS["a term that is zero at the start"],
        EDITS["a source that differs in a small region"],
        (heated, lambda: heated(objective=lambda x: min(x[1], 1.5))),
    ],
)
def test_merge_tells_systems_apart_by_their_operators(makers, tmp_path):
    for seed, make in enumerate(makers):
        sparsefr.linear_response(make(), out=tmp_path / str(seed), seed=seed, **SETTINGS)
    with pytest.raises(sparsefr.UsageError, match="different systems"):
        sparsefr.merge(tmp_path.iterdir())


def test_the_order_of_the_folders_changes_nothing(tmp_path):
    for seed, segments in enumerate((20, 300, 45)):
        sparsefr.linear_response(Circle(), out=tmp_path / str(seed), seed=seed, segments=segments)
    first, *others = (numbers(sparsefr.merge(order)) for order in permutations(tmp_path.iterdir()))
    assert others == [first] * 5


@pytest.mark.parametrize(
    "edit", [lambda a: -5 * (a - 1), lambda a: 5.0 * (a > 1.05)], ids=["a slope", "a far jump"]
)
def test_an_edit_that_shows_only_at_moved_parameters(edit, tmp_path):
    def run(added):
        system = sparsefr.adapters.from_step(
            lambda x, p: x / 2 + 300 + p["a"] + added(p["a"]), [1.0], {"a": 1.0}, {"J": sum}
        )
        return sparsefr.linear_response(system, method="differences", steps=20_000, out=tmp_path)

    for _ in range(2):
        assert run(lambda a: 0).derivative["J", "a"].value == pytest.approx(2)
    with pytest.raises(sparsefr.UsageError, match="step at moved parameters"):
        run(edit)


def edited(kind, gain):
    """Systems whose numbers, at the states that a folder keeps, do not show the edit."""
    rng, first = np.random.default_rng(0), {"x": lambda x: x[0]}
    if kind == "noisy":
        return from_step(
            lambda x, p: (x + gain * p["a"]) / 2 + rng.normal(), [0.0], {"a": 1.0}, first
        )
    if kind == "fifth objective":
        objectives = {f"x{i}": lambda x: 0.0 * x[0] for i in range(4)}
        objectives["late"] = lambda x, p, t: x[0] * (gain if 700 < t < 800 else 1)
        return from_step(lambda x, p: (x + p["a"]) / 2, [0.0], {"a": 1.0}, objectives)

    class Tank:
        later = gain

        def __init__(self, p):
            self.a, self.x, self.day = p["a"], 0.0, 0

        def advance(self):
            self.day += 1
            self.x = (self.x + self.a * (self.later if self.day > 10 else 1)) / 2

    return from_model(Tank, Tank.advance, {"a": 1.0}, {"x": lambda m: m.x})


@pytest.mark.parametrize("kind", ["noisy", "fifth objective", "model"])
def test_a_finished_run_knows_its_code(kind, tmp_path):
    def run(gain):
        settings = {"method": "differences", "steps": 8000, "out": tmp_path}
        return numbers(sparsefr.linear_response(edited(kind, gain), **settings))

    assert run(1) == run(1)
    with pytest.raises(sparsefr.UsageError, match="its code, or a number that the code reads"):
        run(3)
