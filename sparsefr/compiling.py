"""Numba compilation with a disk cache that is safe on clusters."""

import fcntl
import os
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numba


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """`numba.njit(cache=True)` that also works from a read-only install and on many ranks."""
    if function is None:
        return partial(kernel, **options)
    compile_ = partial(numba.njit, function, error_model="numpy", **options)
    try:
        compiled = compile_(cache=True)
    except RuntimeError:  # neither the source's folder nor the home folder is writable
        compiled = _cache_in_temporary_folder(compile_)
    _serialize_saves(compiled)
    return compiled


def _cache_in_temporary_folder(compile_: Callable[..., Any]) -> Any:
    configured = numba.config.CACHE_DIR
    try:
        folder = Path(tempfile.gettempdir(), f"sparsefr-kernels-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        if folder.lstat().st_uid != os.getuid():  # the cache holds code: trust only our own
            return compile_()
        numba.config.CACHE_DIR = str(folder)
        return compile_(cache=True)
    except (OSError, RuntimeError):
        return compile_()
    finally:
        numba.config.CACHE_DIR = configured


def _serialize_saves(compiled: Any) -> None:
    """Numba's cache index has no lock: two ranks could file different code under one name."""
    cache = getattr(compiled, "_cache", None)
    if cache is None or not cache.cache_path:
        return
    save = cache.save_overload

    def save_under_lock(*arguments: Any) -> None:
        # A cache that cannot be written costs time, not results.
        with suppress(OSError), ExitStack() as stack:
            lock = stack.enter_context(open(Path(cache.cache_path, "kernels.lock"), "a"))
            with suppress(OSError):  # some cluster file systems have no locks
                fcntl.flock(lock, fcntl.LOCK_EX)
            save(*arguments)

    cache.save_overload = save_under_lock
