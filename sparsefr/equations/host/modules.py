"""Keeping generated kernels in files, so that Numba's cache serves the next run."""

import hashlib
import importlib.util
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType

from sparsefr.compiled.kernels import private_temporary_folder
from sparsefr.equations.host.source import Source
from sparsefr.errors import RunError
from sparsefr.storage.files import drafting


def module_of(source: Source) -> ModuleType:
    identity = source.identity() + _generator()
    name = f"sparsefr_rule_{hashlib.sha256(identity.encode()).hexdigest()[:24]}"
    if name not in sys.modules:
        path = _written(f"{name}.py", source)
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        sys.modules[name] = module
    return sys.modules[name]


@cache
def _generator() -> str:
    """The text of the code that generates kernels, so that a new release generates them anew."""
    names = ["source", "states", "tangents", "transposes", "printing", "context", "../functions"]
    return "".join((Path(__file__).parent / f"{name}.py").read_text() for name in names)


def _homes() -> Iterator[Path]:
    with suppress(RuntimeError):  # a job may have no home folder
        users = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "sparsefr")
        yield Path(os.environ.get("SPARSEFR_CACHE") or users, "rules")
    if private := private_temporary_folder():
        yield private


def _last_line(text: bytes) -> bytes:
    return b"# %s\n" % hashlib.sha256(text).hexdigest().encode()


def _is_whole(path: Path) -> bool:
    text, length = path.read_bytes() if path.exists() else b"", len(_last_line(b""))
    return text[-length:] == _last_line(text[:-length])


def _written(name: str, source: Source) -> Path:
    """The source's file, which ends in its own checksum."""
    for home in _homes():
        with suppress(OSError):
            if not _is_whole(path := home / name):
                home.mkdir(parents=True, exist_ok=True)
                text = f"{source.text()}\n".encode()
                with drafting(path) as draft:
                    draft.write_bytes(text + _last_line(text))
            return path
    raise RunError("There is no folder to keep kernels in. Set SPARSEFR_CACHE to a writable one.")
