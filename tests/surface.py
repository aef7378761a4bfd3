"""Lists the documented surface. At a release: python tests/surface.py > tests/data/surface.json."""

import argparse
import contextlib
import inspect
import json
import re
import sys
import tempfile
from importlib.metadata import entry_points
from pathlib import Path

import sparsefr
from sparsefr.cli.arguments import build_parser
from sparsefr.systems.solenoid import Solenoid

ROOT = Path(__file__).parent.parent
ONLY_RETURNED = ("sparsefr.Result",)  # the manual never makes one


def arguments_of(function):
    given = [a for a in inspect.signature(function).parameters.values() if "VAR" not in a.kind.name]
    return {
        "positional": [a.name for a in given if a.kind != a.KEYWORD_ONLY],
        "keywords": [a.name for a in given],
        "required": [a.name for a in given if a.default is a.empty],
    }


def keys_in(document, path):
    if isinstance(document, list):
        for item in document:
            yield from keys_in(item, path)
    elif isinstance(document, dict):
        for key, value in document.items():
            yield f"{path}.{key}"
            yield from keys_in(value, f"{path}.{key}")


def public_objects():
    for module in (sparsefr, sparsefr.adapters, sparsefr.plots):
        yield from ((f"{module.__name__}.{n}", getattr(module, n)) for n in module.__all__)
    yield from ((entry.value, entry.load()) for entry in entry_points(group="sparsefr.systems"))


def surface(folder):
    names, arguments = [], {}
    for name, value in public_objects():
        names.append(name)
        with contextlib.suppress(TypeError, ValueError):
            arguments[name] = arguments_of(value)
        if inspect.isclass(value) and ":" not in name and not issubclass(value, Exception):
            members = {*dir(value), *getattr(value, "__annotations__", ())}
            names += [f"{name}.{member}" for member in members if not member.startswith("_")]

    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    flags = [
        f"{n} {flag}" for n, p in commands.choices.items() for flag in p._option_string_actions
    ]

    system, keys = Solenoid(dim=3), []
    for name, answer in {
        "run": sparsefr.linear_response(system, segments=100, out=folder),
        "check": sparsefr.check(system),
        "lyapunov": sparsefr.lyapunov(system, segments=50),
        "sweep": sparsefr.sweep(system, "gamma", [0.1, 0.2], steps=99, tangents=1, segments=40),
    }.items():
        keys += keys_in(answer.to_dict(), name)
        names += [f"{name} result.{member}" for member in dir(answer) if not member.startswith("_")]

    header = (sparsefr.adapters.include_dir() / "sparsefr.h").read_text()
    header = " ".join(re.sub(r"/\*.*?\*/", "", header, flags=re.DOTALL).split())
    declared = re.findall(
        r"typedef struct \{.*?\}|\w+ \*?sparsefr_\w+\(.*?\)|#define \w+ \S+", header
    )
    lists = {"names": names, "flags": flags, "keys": keys, "header": declared}
    return {kind: sorted(set(items)) for kind, items in lists.items()} | {"arguments": arguments}


def documented(found):
    """The part of a surface that the manual shows. Only that is promised."""
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    text = "\n".join(page.read_text() for page in pages if page.name != "code-map.md")
    code = " ".join(re.findall(r"```.*?```|`[^`]+`", text, flags=re.DOTALL))
    words, flags = set(re.findall(r"\w+", code)), set(re.findall(r"(?<!\w)--?[\w-]+", code))
    words |= {flag.lstrip("-").replace("-", "_") for flag in flags}  # each has its keyword
    settings = set(re.findall(r'settings\["(\w+)"\]', text))
    settings |= set(re.findall(r"`(\w+)`", (ROOT / "docs/results.md").read_text()))

    def is_shown(name):
        return re.split(r"[.:]", name)[-1] in words

    def is_shown_key(path):
        is_setting_shown = set(re.findall(r"\.settings\.(\w+)", path)) <= settings
        return is_setting_shown and set(path.split(".")) <= words

    arguments = {
        name: {
            "positional": [n if is_shown(n) else None for n in given["positional"]],  # by place
            "keywords": list(filter(is_shown, given["keywords"])),
            "required": given["required"],
        }
        for name, given in found["arguments"].items()
        if is_shown(name) and name not in ONLY_RETURNED
    }
    return {
        "names": list(filter(is_shown, found["names"])),
        "flags": [flag for flag in found["flags"] if flag.split()[1] in flags],
        "keys": list(filter(is_shown_key, found["keys"])),
        "header": found["header"],
        "arguments": arguments,
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        json.dump(documented(surface(Path(scratch))), sys.stdout, indent=1)
