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


def marked(line):
    """A `print` with a comment, such that its output comes between BEGIN and that claim."""
    return f"print('BEGIN'); {line[1]}; print('CLAIM', {line[2]!r})"


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_samples_run(page, tmp_path):
    script = "\n".join(blocks(page, "python"))
    (tmp_path / "sample.py").write_text(re.sub(r"(?m)^(print\(.*\))  # (.*)", marked, script))
    output = python("sample.py", cwd=tmp_path).stdout
    assert output
    assert "FAILED" not in output
    assert "unreliable" not in output
    assert not re.search(r"^\)  # ", script, re.M)  # a claim that would go unchecked
    for shown, claim in re.findall(r"^BEGIN$(.*?)^CLAIM ([^\n]*)", output, re.M | re.S):
        printed = [*map(float, re.findall(NUMBER, shown))]
        for number in re.findall(NUMBER, claim):  # to its last digit
            digit = 10.0 ** -len(number.partition(".")[2])
            assert any(abs(found - float(number)) < digit for found in printed), (claim, shown)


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
