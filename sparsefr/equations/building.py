"""From what the user wrote to a System."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.equations.given import own_part
from sparsefr.equations.grid import Grid
from sparsefr.equations.inputs import Inputs
from sparsefr.equations.reversing import ReversibleWorkspace
from sparsefr.equations.rewriting import rewrite
from sparsefr.equations.staged.program import Shared
from sparsefr.equations.staged.schemes import Programs
from sparsefr.equations.staged.workspace import StagedWorkspace
from sparsefr.equations.systems import EquationFlow, EquationMap, Equations, StagedFlow
from sparsefr.equations.tracing import Written, trace
from sparsefr.stepping.clock import Clock
from sparsefr.stepping.system import System


def build(
    written: Written,
    starts: Mapping[str, Any],
    parameters: Mapping[str, Any],
    dt: float | None,
    conserved: Sequence[str],
    comm: Any,
) -> tuple[System, Clock]:
    model, is_flow, clock = trace(written), dt is not None, Clock(dt)
    rewrite(model, written.data, is_flow)
    clock.is_read = model.reads_time
    widths = model.for_kernels(model.formulas()).widths(len(written.shape))
    grid = Grid(written.shape, widths, list(model.walls.values()), comm)
    own = {n: np.array(own_part(grid, n, v)) for n, v in parameters.items() if callable(v)}
    values = {**parameters, **own}
    workspace: ReversibleWorkspace | StagedWorkspace
    kind: type[Equations]
    if model.is_local:
        workspace = ReversibleWorkspace(model, Inputs(model, grid, clock), is_flow)
        kind = EquationFlow if is_flow and not clock.is_read else EquationMap
    else:
        programs = Programs(Shared(model, grid), is_flow)
        workspace = StagedWorkspace(model, Inputs(model, grid, clock), programs, is_flow)
        kind = StagedFlow if is_flow and not clock.is_read else EquationMap
    system = kind(model, workspace, starts, conserved)
    profiles = zip(written.objectives, model.profiles, strict=True)
    shapes = {name: tuple(written.shape[axis] for axis in axes) for name, axes in profiles}
    system.objectives = [label for entry in shapes.items() for label in components.labels(*entry)]
    system.objective_shapes = shapes if any(shapes.values()) else None
    system.parameters, system.dt = values, dt
    return system, clock
