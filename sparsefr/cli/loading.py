"""From SYSTEM and --set on the command line to a System."""

import importlib
import importlib.util
import inspect
import shlex
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

from sparsefr.adapters import from_openfoam
from sparsefr.cli.arguments import exact
from sparsefr.errors import UsageError, unknown
from sparsefr.identity.claims import KEYWORDS
from sparsefr.stepping.contract import require_system
from sparsefr.stepping.system import System


def installed_systems() -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group="sparsefr.systems")}


def is_a_case(arguments: Namespace) -> bool:
    """Whether SYSTEM is meant as an OpenFOAM case."""
    flags = ["parameter", "objective", "solver", "solver_ranks", "workers"]
    flags += ["launcher"] * (arguments.command != "scale")  # where it starts any system
    has_flags = any(getattr(arguments, flag) for flag in flags)
    return has_flags or Path(arguments.system, "system").is_dir()


def factory_for(arguments: Namespace) -> Callable[..., Any]:
    timeout = {} if arguments.solver_timeout is None else {"timeout": arguments.solver_timeout}
    if not is_a_case(arguments):
        return _find_factory(arguments.system)
    if not (arguments.parameter and arguments.objective):
        raise UsageError(
            "An OpenFOAM case needs at least one --parameter and one --objective, as in "
            "--parameter nu=constant/transportProperties/nu --objective Cd=forces/Cd."
        )
    return lambda: from_openfoam(
        arguments.system,
        _paths_by_name("parameter", arguments.parameter),
        _paths_by_name("objective", arguments.objective),
        ranks=1 if arguments.solver_ranks is None else arguments.solver_ranks,
        solver=words_of(arguments.solver),
        launcher=words_of(arguments.launcher),
        workers=arguments.workers,
        **timeout,
    )


def _paths_by_name(flag: str, given: Sequence[str]) -> dict[str, str]:
    """A path alone is named after its last part."""
    paths = {}
    for text in given:
        name, equals, path = text.partition("=")
        if not equals or "/" in name or "(" in name:
            name, path = text.rpartition("/")[2], text
        if name.strip() in paths:
            raise UsageError(f"--{flag} gives the name {name!r} twice. Write NAME=PATH for each.")
        paths[name.strip()] = path
    return paths


def words_of(command: str | None) -> list[str] | None:
    """Split as a shell would, though none ever runs it."""
    try:
        return shlex.split(command) if command else None
    except ValueError as error:
        raise UsageError(f"Cannot read the command {command!r}: {error}.") from None


@cache
def _find_factory(spec: str) -> Callable[..., Any]:
    source, colon, name = spec.rpartition(":")
    if not colon:
        if spec in installed_systems():
            return installed_systems()[spec].load()
        if spec.endswith(".py"):
            raise UsageError(f"Name the class or factory in the file too, as in {spec}:MySystem.")
        raise UsageError(
            f"{unknown('system', spec, installed_systems())} Or give file.py:name, or the folder "
            "of an OpenFOAM case."
        )
    module = _import_file(Path(source)) if source.endswith(".py") else _import_module(source)
    if not hasattr(module, name):
        members = vars(module).items()
        own = [n for n, v in members if getattr(v, "__module__", "") == module.__name__]
        raise unknown(f"name in {source}:", name, own)
    found = getattr(module, name)
    if isinstance(found, System):
        return lambda: found
    if not callable(found):
        raise UsageError(f"{spec} is a {type(found).__name__}. Name a System class or a factory.")
    return found


def _import_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise UsageError(
            f"There is no file {path}. Check the path, which is taken from {Path.cwd()}."
        )
    sys.path.insert(0, str(path.resolve().parent))  # so that it can import its neighbours
    name = path.stem if path.stem not in sys.modules else f"sparsefr_user_{path.stem}"
    spec = importlib.util.spec_from_file_location(name, path.resolve())
    assert spec is not None and spec.loader is not None
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _import_module(name: str) -> ModuleType:
    sys.path.append(str(Path.cwd()))
    if not all(part.isidentifier() for part in name.split(".")):
        raise UsageError(f"{name!r} is neither a module's name nor a file ending in .py.")
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise  # the module is there, and lacks something of its own
        raise UsageError(
            f"There is no module {name!r}. Install it, or give file.py:name."
        ) from None


def keywords_of(factory: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(factory).parameters
    return {n: p for n, p in parameters.items() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


def build(factory: Callable[..., Any], settings: Sequence[str], comm: Any) -> System:
    known = keywords_of(factory)
    takes_any = any(p.kind == p.VAR_KEYWORD for p in inspect.signature(factory).parameters.values())
    keywords = {"comm": comm} if known.pop("comm", None) else {}
    for setting in settings:
        name, equals, text = (part.strip() for part in setting.partition("="))
        if not equals:
            raise UsageError(f"--set takes NAME=VALUE, not {setting!r}.")
        if name not in known and not takes_any:
            raise unknown("keyword", name, known)
        keywords[name] = _value(name, text, known.get(name))
    for name, keyword in known.items():
        if keyword.default is keyword.empty and name not in keywords:
            raise UsageError(f"This system needs a value for {name}. Give --set {name}=VALUE.")
    system = factory(**keywords)
    require_system(system)
    defaults = {name: keyword.default for name, keyword in known.items()}
    changed = {n: v for n, v in keywords.items() if n != "comm" and v != defaults.get(n, ...)}
    setattr(system, KEYWORDS, changed)  # a run folder tells systems apart by these too
    return system


def _value(name: str, text: str, keyword: inspect.Parameter | None) -> Any:
    """A number, such as 3, 1e-2 or 8/3; true, false or none; or else the text itself."""
    default = None if keyword is None else keyword.default
    if isinstance(default, str):
        return text
    is_numeric = isinstance(default, int | float) and not isinstance(default, bool)
    words = {"true": True, "false": False, "none": None}
    if text.lower() in words and not is_numeric:
        return words[text.lower()]
    with suppress(ValueError, ZeroDivisionError, OverflowError):
        number = exact(text.lower().replace("d", "e"))
        wants_whole = isinstance(default, int) or text.lstrip("+-").isdigit()
        is_whole = wants_whole and number.denominator == 1 and not isinstance(default, float)
        return int(number) if is_whole else float(number)
    if is_numeric or isinstance(default, bool):
        kind = "a finite number" if is_numeric else "true or false"
        raise UsageError(f"--set {name} takes {kind}, such as {default}, not {text!r}.")
    return text
