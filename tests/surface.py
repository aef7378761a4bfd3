"""Lists the public surface. At a release: python tests/surface.py > tests/data/surface-X.json."""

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
    engines_own = (".from_dict", ".reverse_segment", ".orbit_task")
    names = [name for name in names if not name.endswith(engines_own)]
    lists = {"names": names, "flags": flags, "keys": keys, "header": declared}
    return {kind: sorted(set(items)) for kind, items in lists.items()} | {"arguments": arguments}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        json.dump(surface(Path(scratch)), sys.stdout, indent=1)
