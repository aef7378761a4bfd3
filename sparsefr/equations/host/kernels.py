"""A rule's kernels. Each is generated and compiled when it is first called for."""

import warnings
from typing import Any

from sparsefr.equations.host.modules import module_of
from sparsefr.equations.host.source import Source
from sparsefr.equations.host.states import StateSource
from sparsefr.equations.host.transposes import TransposeSource
from sparsefr.equations.programs.operations import Observation, Stencil
from sparsefr.equations.programs.schemes import Programs
from sparsefr.equations.values import FIELD

_MOST_COUPLINGS = 300  # entries of the Jacobian at a point, beyond which it is slow to compile


class Kernels:
    def __init__(self, programs: Programs, in_place: bool) -> None:
        self._programs, self._dimensions = programs, len(programs.grid.shape)
        self._in_place = programs.step.operations[0] if in_place else None
        self._known: dict[tuple[str, int, bool], Any] = {}

    def of(self, name: str, stencil: Stencil, lanes: int) -> Any:
        is_single = lanes == 1 and self._dimensions == 0
        key = name, id(stencil.formulas), is_single
        if key not in self._known:
            self._known[key] = module_of(self._source(name, stencil, is_single)).kernel
        return self._known[key]

    def _source(self, name: str, stencil: Stencil, is_single: bool) -> Source:
        model, formulas, dimensions = self._programs.model, stencil.formulas, self._dimensions
        if name in ("state", "observe"):
            profiles = model.profiles if isinstance(stencil, Observation) else []
            along_lines = [dimensions - 1 in axes for axes in profiles]
            return StateSource(name, formulas, dimensions, is_single, along_lines)
        couplings = sum(len(model.tracer.read_by(formula, FIELD)) for formula in formulas.rule)
        if couplings > _MOST_COUPLINGS:
            warnings.warn(
                f"The rule's Jacobian has {couplings} entries at each point, as a dense matrix "
                "would, so its tangents may take many minutes to compile the first time. "
                'method="differences" needs none, and from_jax handles a dense matrix well.',
                RuntimeWarning,
                stacklevel=1,
            )
        return TransposeSource(name, formulas, dimensions, stencil is self._in_place)
