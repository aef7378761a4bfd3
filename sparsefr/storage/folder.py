"""The run folder: whose it is, and who may write to it."""

import errno
import fcntl
import hashlib
import os
import platform
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.components import Field
from sparsefr.errors import RunError, UsageError
from sparsefr.storage import files
from sparsefr.version import FORMAT_VERSION, __version__

Description = dict[str, Any]
_LOCK, SIGNATURE, FINAL_STATE = "run.lock", "signature.json", "final_state.npy"
RESULT, STALLED = "result.json", "run.stalled"
GUIDE, LINES = "guide", "lines"
_WRITTEN_FIRST = {SIGNATURE, SIGNATURE + files.PARTIAL, "run.json" + files.PARTIAL}
_OURS = re.compile(
    r"(run|signature|result|progress)\.json|series\.npz|(final_state|gradients|vectors)\.npy"
    r"|checkpoints|witnesses|solver|orbit|differences|descent|guide|lines|vectors|confirmation"
    r"|(member|mean|tangent|confirmation|probe)-\d+"
)
_held: set[Path] = set()  # a process's own POSIX locks do not exclude each other


def member_name(member: int, ensemble: int) -> str:
    """The subfolder of one orbit of an ensemble."""
    return "" if ensemble == 1 else f"member-{member:04d}"


def final_state_in(folder: Path) -> Path:
    """A run that turned to differences has no final state of its fast response."""
    paths = [folder / home / FINAL_STATE for home in ("", "differences", LINES, member_name(0, 2))]
    return next(filter(Path.exists, paths), paths[0])


def final_fields(folder: Path, description: Description) -> dict[str, Array]:
    """The final state as named arrays. There are none if the solver keeps its state to itself."""
    if not (path := final_state_in(folder)).exists():
        return {}
    try:
        x = np.load(path, mmap_mode="r", allow_pickle=False)
        return {field[0]: Field(*field).of(x) for field in description["fields"]}
    except files.DAMAGE as error:
        raise RunError(f"{path} is damaged ({error}). Remove it to go on without it.") from None


def read_description(folder: Path) -> Description:
    """run.json as it was written, if this release can read the folder."""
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


def write_description(folder: Path, description: Description, signature: Any) -> None:
    files.write_json(folder / SIGNATURE, signature, indent=None)
    header = {"format": "sparsefr-run", "format_version": FORMAT_VERSION}
    files.write_json(folder / "run.json", {**description, **header, "versions": _versions()})


def give_up_claim(folder: Path) -> None:
    """Take our files out of a folder in which no work has been done."""
    for name in sorted(filter(_is_ours, files.names_in(folder)), key=lambda n: n == "run.json"):
        if (path := folder / name).is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink()


def _is_ours(name: str) -> bool:
    return bool(_OURS.fullmatch(name.removesuffix(files.PARTIAL)))


def _versions() -> dict[str, str]:
    found = {"sparsefr": __version__, "python": platform.python_version()}
    for package in ("numpy", "scipy", "numba", "mpi4py", "petsc4py"):
        with suppress(PackageNotFoundError):
            found[package] = version(package)
    return found


def stored_description(folder: Path) -> Description | None:
    """That of the run in the folder, which must otherwise be empty or absent."""
    if folder.is_file():
        raise UsageError(f"{folder} is a file, not a run folder. Give another --out.")
    names = set(files.names_in(folder)) - {STALLED}
    if _LOCK in names:  # a job has begun here, and its solver may have left files too
        names = set(filter(_is_ours, names)) - _WRITTEN_FIRST
    if names and "run.json" not in names:
        raise UsageError(
            f"{folder} holds something other than a sparsefr run ({min(names)}). "
            "Give an empty or new folder as --out."
        )
    return read_description(folder) if names else None


@contextmanager
def locked(folder: Path, warn: Callable[[str], None]) -> Iterator[None]:
    """Hold the folder. The kernel drops the lock when its process dies, so none is ever stale."""
    busy = RunError(
        f"Another job is running in {folder} and holds its lock. Wait for it, stop it, or give "
        "another --out."
    )
    if (key := folder.resolve()) in _held:
        raise busy
    with ExitStack() as stack:
        with files.writing_to(folder):
            folder.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context(open(folder / _LOCK, "a"))
        try:
            fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)  # GPFS would keep a flock to one node
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise busy from None
            warn(f"The file system of {folder} has no locks. Never start two jobs in it.")
        _held.add(key)
        stack.callback(_held.discard, key)
        yield


def is_in_use(folder: Path) -> bool | None:
    """Whether a live job holds the folder, or None where there are no locks. It takes none."""
    if folder.resolve() in _held:
        return True
    with suppress(OSError), open(folder / _LOCK) as lock:
        try:
            os.lockf(lock.fileno(), os.F_TEST, 0)
        except OSError as error:
            return error.errno in (errno.EAGAIN, errno.EACCES) or None
    return False


def try_writing(folder: Path, rank: int) -> None:
    """Fail now, and not at the first checkpoint, if this rank cannot write here."""
    probe = folder / f"probe-{rank}{files.PARTIAL}"
    with files.writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            with open(probe, "wb", buffering=0) as file:
                file.write(bytes(4096))
                os.fsync(file.fileno())
        finally:
            probe.unlink(missing_ok=True)


def differences(stored: dict[str, Any], given: dict[str, Any]) -> list[str]:
    def shown(value: Any) -> str:
        text = "left out" if value is None else repr(value)
        return text if len(text) <= 200 else f"{text[:200]}..."

    return [
        f"{key} is {shown(stored.get(key))} there and {shown(value)} here"
        for key, value in given.items()
        if stored.get(key) != value
    ]


def other_keywords(stored: Description, given: Description) -> list[str]:
    """Which values of --set differ, if both runs came from the command line."""
    there, here = stored.get("keywords"), given.get("keywords")
    if there is None or here is None:
        return []
    changed = [name for name in there | here if there.get(name) != here.get(name)]
    how = {(True, True): "has another value there", (True, False): "is left out here"}
    return [f"--set {n} {how.get((n in there, n in here), 'is left out there')}" for n in changed]


def concealed(keywords: dict[str, Any] | None) -> dict[str, str] | None:
    """The values of --set as digests, since one may be a password."""
    return keywords and {name: _digest(name, value) for name, value in keywords.items()}


@lru_cache(maxsize=None, typed=True)
def _digest(name: str, value: Any) -> str:
    """It is slow on purpose, so that a short value cannot be found by trying many."""
    text = repr(int(value) if isinstance(value, float) and value.is_integer() else value)
    return hashlib.pbkdf2_hmac("sha256", text.encode(), name.encode(), 50_000, 16).hex()
