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

from sparsefr.compiled.digests import digest


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """`numba.njit` with a disk cache that works from a read-only install and on many ranks.

    The cache is renewed when the kernel changes, or any kernel or constant that it uses.
    """
    if function is None:
        return partial(kernel, **options)
    compile_ = partial(numba.njit, function, error_model="numpy", no_cfunc_wrapper=True, **options)
    try:
        compiled = compile_(cache=True)
    except RuntimeError:  # neither the source's folder nor the home folder is writable
        compiled = _cache_in_temporary_folder(compile_)
    _ignore_literals(compiled)
    cache = getattr(compiled, "_cache", None)
    if cache is not None and cache.cache_path:
        _key_on_sources(cache, function)
        _serialize_saves(cache)
    return compiled


def private_temporary_folder() -> Path | None:
    """A temporary folder that this user owns. A cache holds code, so no other is trusted."""
    with suppress(OSError):
        folder = Path(tempfile.gettempdir(), f"sparsefr-kernels-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        if folder.lstat().st_uid == os.getuid():
            return folder
    return None


def _cache_in_temporary_folder(compile_: Callable[..., Any]) -> Any:
    configured = numba.config.CACHE_DIR
    try:
        if (folder := private_temporary_folder()) is None:
            return compile_()
        numba.config.CACHE_DIR = str(folder)
        return compile_(cache=True)
    except (OSError, RuntimeError):
        return compile_()
    finally:
        numba.config.CACHE_DIR = configured


def _ignore_literals(compiled: Any) -> None:
    """Keep Numba from compiling a kernel again for each constant that is passed to it."""
    if template := getattr(compiled, "get_call_template", None):
        compiled.get_call_template = lambda types, named: template(
            tuple(map(numba.types.unliteral, types)), named
        )


def _key_on_sources(cache: Any, function: Any) -> None:
    """Add the digest to the cache's key. It is taken at the first call, when all is defined."""
    key = cache._index_key
    cache._index_key = lambda *arguments: (*key(*arguments), digest(function))


def _serialize_saves(cache: Any) -> None:
    """Lock the cache while saving, or two ranks could file different code under one name."""
    save = cache.save_overload

    def save_under_lock(*arguments: Any) -> None:
        # A cache that cannot be written costs time, not results.
        with suppress(OSError), ExitStack() as stack:
            lock = stack.enter_context(open(Path(cache.cache_path, "kernels.lock"), "a"))
            with suppress(OSError):  # some cluster file systems have no locks
                fcntl.lockf(lock, fcntl.LOCK_EX)
            save(*arguments)

    cache.save_overload = save_under_lock
