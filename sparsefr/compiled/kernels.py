"""Numba compilation with a disk cache that is safe on clusters."""

import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numba

from sparsefr.compiled.cache import KernelFiles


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
        stem, python = cache._impl.filename_base, compiled.py_func
        cache._cache_file = KernelFiles(Path(cache.cache_path), stem, python)
        # The folder may have gone, or be read-only on this node.
        cache._guard_against_spurious_io_errors = partial(suppress, OSError)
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
