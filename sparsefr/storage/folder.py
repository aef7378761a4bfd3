"""The run folder: whose it is, and who may write to it."""

import errno
import fcntl
import os
import platform
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np

from sparsefr.errors import RunError, UsageError
from sparsefr.storage import files
from sparsefr.version import FORMAT_VERSION, __version__

_LOCK = "run.lock"


def orbit_folder(folder: Path, member: int, ensemble: int) -> Path:
    return folder if ensemble == 1 else folder / f"member-{member:04d}"


def read_description(folder: Path) -> dict[str, Any]:
    """run.json, if this release can read the folder."""
    try:
        description = files.read_json(folder / "run.json")
        is_ours, found = description["format"] == "sparsefr-run", int(description["format_version"])
    except files.DAMAGE:
        is_ours = False
    if not is_ours:
        raise UsageError(f"{folder} is not a sparsefr run folder: it has no readable run.json.")
    if found > FORMAT_VERSION:
        raise UsageError(
            f"{folder} has format version {found}, newer than this sparsefr reads "
            f"({FORMAT_VERSION}). Upgrade sparsefr."
        )
    return description


@contextmanager
def claim(folder: Path, identity: dict[str, Any], warn: Callable[[str], None]) -> Iterator[None]:
    """Hold `folder` for the run that `identity` describes, or refuse and leave it untouched."""
    _require_ours(folder, identity)
    with ExitStack() as stack:
        with files.writing_to(folder):
            folder.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context(open(folder / _LOCK, "a"))
        try:
            # The kernel drops this lock when its process dies, so a killed job blocks nobody.
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise RunError(
                    f"Another job is running in {folder} and holds its lock. Wait for it, stop it, "
                    "or give another --out."
                ) from None
            warn(f"The file system of {folder} has no locks. Never start two jobs on this folder.")
        if not _require_ours(folder, identity):  # again: a job may have come and gone meanwhile
            header = {"format": "sparsefr-run", "format_version": FORMAT_VERSION}
            files.write_json(folder / "run.json", {**header, **identity, "versions": _versions()})
        yield


def try_writing(folder: Path, rank: int) -> None:
    """Fail now, and not at the first checkpoint, if this rank cannot write here."""
    probe = folder / f"probe-{rank}{files.PARTIAL}"
    with files.writing_to(folder):
        folder.mkdir(exist_ok=True)
        try:
            with open(probe, "wb", buffering=0) as file:
                file.write(bytes(4096))
                os.fsync(file.fileno())
        finally:
            probe.unlink(missing_ok=True)


def _versions() -> dict[str, str]:
    found = {"sparsefr": __version__, "python": platform.python_version()}
    for package in ("numpy", "scipy", "numba", "mpi4py", "petsc4py"):
        with suppress(PackageNotFoundError):
            found[package] = version(package)
    return found


def _require_ours(folder: Path, identity: dict[str, Any]) -> bool:
    """Whether the folder already holds this run. It must otherwise be empty or absent."""
    with files.writing_to(folder):
        if not folder.exists():
            return False
        if not folder.is_dir():
            raise UsageError(f"{folder} is a file, not a run folder. Give another --out.")
        names = {path.name for path in folder.iterdir()} - {_LOCK, f"run.json{files.PARTIAL}"}
    if not names:
        return False
    if "run.json" not in names:
        raise UsageError(
            f"{folder} holds something else than a sparsefr run ({min(names)}). "
            "Give an empty or new folder as --out."
        )
    stored = read_description(folder)
    for part, other in (("system", "another system"), ("request", "other settings")):
        if changes := differences(stored[part], identity[part]):
            raise UsageError(
                f"{folder} holds a run with {other}: {'; '.join(changes)}. "
                "Repeat its command to resume it, or give another --out."
            )
    there, here = stored["signature"], identity["signature"]
    if there and here and not np.allclose(there, here, rtol=0, atol=1e-7 * abs(there[0])):
        raise UsageError(
            f"{folder} holds a run with another system: the names match, but its initial state, "
            "step or objectives give other numbers. Undo the change, or give another --out."
        )
    return True


def differences(stored: dict[str, Any], given: dict[str, Any]) -> list[str]:
    def shown(value: Any) -> str:
        return "left out" if value is None else repr(value)

    return [
        f"{key} is {shown(stored.get(key))} there and {shown(value)} here"
        for key, value in given.items()
        if stored.get(key) != value
    ]
