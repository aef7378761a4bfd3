"""Runs the manual: each page's Python blocks as one script. Commands and links are checked."""

import re
import shlex

import pytest
from support import ROOT, python

import sparsefr
from sparsefr.cli.arguments import build_parser

NUMBER = r"-?\d+\.?\d*(?:e[-+]\d+)?"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_samples_run(page, tmp_path):
    (tmp_path / "sample.py").write_text("\n".join(blocks(page, "python")))
    output = python("sample.py", cwd=tmp_path).stdout
    assert output
    assert "FAILED" not in output
    assert "unreliable" not in output
    printed = [*map(float, re.findall(NUMBER, output))]
    for claim in re.findall(
        r"^print\(.*\)  # (.*)", "\n".join(blocks(page, "python")), re.MULTILINE
    ):
        for number in re.findall(NUMBER, claim):  # to its last digit
            digit = 10.0 ** -len(number.partition(".")[2])
            assert any(abs(found - float(number)) < digit for found in printed), claim


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_and_links_resolve(page):
    for block in blocks(page, "sh"):
        for command in re.findall(
            r"(?:^|[ /])sparsefr ([a-z].*)", block.replace("\\\n", ""), re.MULTILINE
        ):
            assert build_parser().parse_args(shlex.split(command, comments=True)).command
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists()


def test_every_public_name_is_in_the_manual():
    text = "".join(page.read_text() for page in PAGES)
    for module in (sparsefr, sparsefr.adapters, sparsefr.plots):
        for name in module.__all__:
            assert getattr(module, name)
            assert name in text
