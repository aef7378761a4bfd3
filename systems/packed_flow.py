"""Classical RK4 on compiled kernels, for the built-in flows.

X[s] is the state at stage s, and T[s] all its tangents: each row holds e and v, then each block of
r, every part padded to whole lanes. Both have ghost rows at either end. A flow supplies

    stage(X, T, source, target, h, layout, W, constants)    target <- stage 0 + h rhs(source)
    observe(X, T, layout, W, constants, objectives, sensitivity)

where W[p, c] is the weight with which parameter p forces column c.
"""

from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sparsefr import Halo, RungeKutta, Segment, kernel

from .lanes import WIDTH, aligned, load, store

Array = NDArray[np.float64]
SCRATCH = 6.0  # four stages, and their padding


class Layout(NamedTuple):
    v_start: int
    r_start: int
    r_width: int
    r_blocks: int
    ghosts: int  # rows at each end


@kernel
def wrap_around(X: Array, T: Array, s: int, ghosts: int) -> None:
    rows = X.shape[1] - 2 * ghosts
    for i in range(ghosts):
        X[s, i], X[s, ghosts + rows + i] = X[s, rows + i], X[s, ghosts + i]
    row, start = T.shape[2], s * T.shape[1] * T.shape[2]
    for at in range(start, start + ghosts * row, WIDTH):
        store(T, at, load(T, at + rows * row))
        store(T, at + (ghosts + rows) * row, load(T, at + ghosts * row))


@kernel
def keep_zero(X: Array, T: Array, s: int, ghosts: int) -> None:
    """Nothing writes to ghost rows, so at a wall they stay zero."""


@kernel
def _combine(Y: Array) -> None:
    """With this in stage 0, RK4's last stage has the form of the others."""
    stages = Y.reshape(4, Y.size // 4)
    y, first, second, third = stages[0], stages[1], stages[2], stages[3]
    for i in range(len(y)):
        y[i] += (first[i] + 2 * second[i] + third[i] - 4 * y[i]) * (1 / 3)


@kernel(inline="always")
def integrate(stage: Any, observe: Any, fill_ghosts: Any, work: Any) -> None:
    X, T, layout, W, constants, dt, codes, forcing, objectives, sensitivity = work
    fill_ghosts(X, T, 0, layout.ghosts)
    for n in range(len(objectives)):
        for j in range(len(codes)):
            if codes[j] >= 0:
                W[codes[j], layout.v_start + j] = forcing[n, j]
        for s in range(4):
            if s == 3:
                _combine(X)
                _combine(T)
            stage(X, T, s, (s + 1) % 4, dt / (2, 2, 1, 6)[s], layout, W, constants)
            fill_ghosts(X, T, (s + 1) % 4, layout.ghosts)
        observe(X, T, layout, W, constants, objectives[n], sensitivity)


class PackedFlow:
    """Runs a flow's kernels over a segment: in one compiled loop, or from Python between halos.

    `kernels` is the flow's module, with `stage`, `observe`, and `run`, which is `integrate`
    compiled for them.
    """

    def __init__(
        self,
        kernels: Any,
        parameters: tuple[str, ...],
        ghosts: int = 0,
        halo: Halo | None = None,
        line_rows: int = 1,
    ) -> None:
        self._kernels, self._parameters = kernels, parameters
        self._ghosts, self._halo, self._line_rows = ghosts, halo, line_rows
        self._X = self._T = np.empty(0)

    def advance(self, system: Any, segment: Segment, *fixed: Any) -> None:
        if system.tableau != RungeKutta.tableau:
            return RungeKutta.advance_segment(system, segment)
        (rows, k), ghosts = segment.e.shape, self._ghosts
        blocks, _, u = segment.r.shape
        r_start, r_width = (-(-count // WIDTH) * WIDTH for count in (k + segment.v.shape[1], u))
        shape = (4, rows + 2 * ghosts, r_start + blocks * r_width)
        if self._T.shape != shape:  # kept between segments, since fresh pages are slow to touch
            self._T = np.empty(0)
            self._X, self._T = np.zeros(shape[:2]), aligned(prod(shape)).reshape(shape)
        X, T = self._X, self._T
        T[0] = 0.0  # the padding has grown like any tangent
        own = slice(ghosts, ghosts + rows)
        places = [(segment.x, X[0, own]), (segment.e, T[0, own, :k])]
        places.append((segment.v, T[0, own, k : k + segment.v.shape[1]]))
        places += [(r, T[0, own, r_start + j * r_width :][:, :u]) for j, r in enumerate(segment.r)]
        for block, packed in places:
            packed[:] = block

        values = tuple(float(system.parameters[name]) for name in self._parameters)
        work = (
            *(X, T, Layout(k, r_start, r_width, blocks, ghosts), np.zeros((len(values), r_start))),
            *((*values, *fixed), float(system.dt), segment.parameter_codes(self._parameters)),
            *(segment.forcing, segment.objectives, segment.sensitivity),
        )
        if system.comm is None or system.comm.size == 1:
            self._kernels.run(work)
        else:
            integrate.py_func(self._kernels.stage, self._kernels.observe, self._exchange, work)
        for block, packed in places:
            block[:] = packed

    def _exchange(self, X: Array, T: Array, s: int, ghosts: int) -> None:
        assert self._halo is not None
        lines = self._halo.stop - self._halo.start
        arrays = [X[s, :, None], T[s]]
        by_line = [a[ghosts:-ghosts].reshape(lines, self._line_rows, a.shape[1]) for a in arrays]
        for array, fetched in zip(arrays, self._halo.exchange(*by_line), strict=True):
            array[:ghosts], array[-ghosts:] = fetched.reshape(2, ghosts, array.shape[1])
