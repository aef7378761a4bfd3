"""A solver in a shared library with the C interface of `sparsefr.h`."""

import ctypes
import weakref
from collections.abc import Callable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from sparsefr.adapters.base import Parameters, Projection, Velocity
from sparsefr.adapters.callback_solver import Callbacks
from sparsefr.adapters.callback_transposes import CallbackSolver
from sparsefr.adapters.driven import with_time
from sparsefr.arrays import Array
from sparsefr.errors import RunError, UsageError, unknown
from sparsefr.stepping.clock import Clock
from sparsefr.stepping.markers import named
from sparsefr.stepping.system import System

_ABI_VERSION = 1
_REQUIRED = ("abi_version", "create", "initial_state", "step", "observe")
_DOUBLES = ctypes.POINTER(ctypes.c_double)


class _Description(ctypes.Structure):
    _fields_ = (
        ("rows", ctypes.c_int64),
        ("dt", ctypes.c_double),
        ("parameters", ctypes.c_char_p),
        ("values", _DOUBLES),
        ("objectives", ctypes.c_char_p),
        ("periods", _DOUBLES),
        ("weights", _DOUBLES),
    )


def include_dir() -> Path:
    """The folder that holds sparsefr.h."""
    return Path(__file__).parents[1] / "include"


def from_library(
    path: str | PathLike[str],
    parameters: Mapping[str, Any] | None = None,
    *,
    options: str = "",
    comm: Any = None,
    velocity: Velocity | None = None,
    project: Projection | None = None,
) -> System:
    """Load a solver. `parameters` replace its defaults, and `options` goes to sparsefr_create.

    `velocity(x, p)` stands in for sparsefr_velocity.
    """
    library = _Library(Path(path), comm, options)
    values = dict(library.defaults)
    for name, value in (parameters or {}).items():
        if name not in values:
            raise unknown("parameter", name, values)
        values[name] = value
    about, rows = library.description, library.rows
    periods, weights = (np.array(p[:rows]) if p else None for p in (about.periods, about.weights))

    def start(rng: np.random.Generator) -> Array:
        return library.call("initial_state", (rows,), int(rng.integers(2**31)))

    description = (start, values, library.objectives, about.dt or None, periods, project)
    given = library.callbacks()
    if velocity is not None:
        given = replace(given, velocity=velocity, velocity_jacobian=None)
    system = CallbackSolver(given, comm, *description, library.clock)
    system.weights = weights
    return named(with_time(system, library.clock), Path(path).name, str(path))


class _Library:
    def __init__(self, path: Path, comm: Any, options: str) -> None:
        self._name = path.name
        try:
            self._code = ctypes.CDLL(str(path.absolute()))
        except OSError as error:
            raise UsageError(f"Cannot load {path}: {error}. Build it with -shared -fPIC.") from None
        if missing := [f"sparsefr_{name}" for name in _REQUIRED if not self._has(name)]:
            raise UsageError(f"{path} does not define {', '.join(missing)}. See sparsefr.h.")
        if (version := self._code.sparsefr_abi_version()) != _ABI_VERSION:
            raise UsageError(
                f"{path} was built for version {version} of sparsefr.h, and this is version "
                f"{_ABI_VERSION}. Rebuild it, or upgrade sparsefr."
            )
        self._context = ctypes.c_void_p()
        self.description = about = _Description()
        given = (ctypes.byref(self._context), _fortran_handle(comm), options.encode())
        code = self._code.sparsefr_create(*given, ctypes.byref(about))
        self._raise_for("create", code)
        if self._has("destroy"):
            weakref.finalize(self, self._code.sparsefr_destroy, self._context)

        if not (about.parameters and about.values and about.objectives and about.rows >= 0):
            raise UsageError(
                f"sparsefr_create in {path} must fill in rows, parameters, values and objectives."
            )
        texts = (about.parameters, about.objectives)
        names, self.objectives = ([n.strip() for n in text.decode().split(",")] for text in texts)
        self.defaults = dict(zip(names, about.values[: len(names)], strict=True))
        self.rows: int = about.rows
        self.clock = Clock(about.dt or None)
        self.clock.is_read = self._has("set_time")

    def _has(self, name: str) -> bool:
        return hasattr(self._code, f"sparsefr_{name}")

    def _raise_for(self, name: str, code: int) -> None:
        if code == 0:
            return
        text = None
        if self._has("error_message"):
            self._code.sparsefr_error_message.restype = ctypes.c_char_p
            text = self._code.sparsefr_error_message(self._context, code)
        meaning = f": {text.decode(errors='replace')}" if text else ""
        raise RunError(f"sparsefr_{name} in {self._name} returned error code {code}{meaning}.")

    def call(self, name: str, shape: tuple[int, ...], *arguments: Array | int) -> Array:
        """The engine's arrays are passed as they are, without a copy."""
        if self.clock.is_read:
            time = ctypes.c_double(self.clock.time)
            self._raise_for("set_time", self._code.sparsefr_set_time(self._context, time))
        out = np.full(shape, np.nan)  # so that an entry left unwritten is noticed
        held = [a if isinstance(a, int) else np.ascontiguousarray(a) for a in (*arguments, out)]
        passed = [
            ctypes.c_int64(a) if isinstance(a, int) else ctypes.c_void_p(a.ctypes.data)
            for a in held
        ]
        self._raise_for(name, getattr(self._code, f"sparsefr_{name}")(self._context, *passed))
        return out

    def callbacks(self) -> Callbacks:
        names = list(self.defaults)

        def leading(x: Array, p: Parameters, *rest: Array | str) -> list[Any]:
            values = np.array([p[name] for name in names], dtype=float)
            return [values, x, *(names.index(r) if isinstance(r, str) else r for r in rest)]

        def vector(name: str, rows: int) -> Callable[..., Array]:
            return lambda *point: self.call(name, (rows,), *leading(*point))

        def operator(name: str, rows: int) -> Callable[..., Any]:
            return lambda *point: (
                lambda e: self.call(name, (rows, e.shape[1]), *leading(*point), e.shape[1], e)
            )

        found: dict[str, Any] = {
            name: kind(name, len(self.objectives) if name in ("observe", "gradient") else self.rows)
            for kind, group in (
                (vector, ("step", "observe", "perturbation", "velocity")),
                (operator, ("jacobian", "hessian", "dX", "gradient", "velocity_jacobian")),
                (operator, ("jacobian_transpose",)),
            )
            for name in group
            if self._has(name)
        }

        def perturbation_transpose(x: Array, p: Parameters, w: Array) -> dict[str, Array]:
            shape, given = (len(names), w.shape[1]), (*leading(x, p), w.shape[1], w)
            return dict(zip(names, self.call("perturbation_transpose", shape, *given), strict=True))

        def hessian_transpose(x: Array, p: Parameters, w: Array, e: Array) -> Array:
            return self.call("hessian_transpose", x.shape, *leading(x, p), e.shape[1], w, e)

        def objective_gradient(x: Array, p: Parameters) -> Array:
            return self.call("objective_gradient", (len(x), len(self.objectives)), *leading(x, p))

        transposes = (perturbation_transpose, hessian_transpose, objective_gradient)
        found |= {f.__name__: f for f in transposes if self._has(f.__name__)}
        return Callbacks(**found, blocks=True)


def _fortran_handle(comm: Any) -> int:
    """The communicator as an integer that any language can turn back; -1 for none."""
    if comm is None:
        return -1
    from sparsefr.parallel.mpi_group import as_mpi_comm  # which imports MPI

    return as_mpi_comm(comm).py2f()
