"""What a program is made of. Each operation reads some values, and makes new ones.

A value is a field at one stage of a step, and is known by its number.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from sparsefr.equations.model import Formulas
from sparsefr.equations.programs.linear import LinearSystem
from sparsefr.equations.walls import Walls


@dataclass(frozen=True, eq=False)
class Operation:
    inputs: Sequence[int]
    outputs: Sequence[int]

    @property
    def taped(self) -> Sequence[int]:
        """The values that its transpose reads."""
        return ()


@dataclass(frozen=True, eq=False)
class Stencil(Operation):
    """It evaluates a formula for each output. The inputs are the values of `formulas.fields`."""

    formulas: Formulas
    time: float  # of its stage, in steps from the start of the step
    weight: float | None  # of the rate that the stage adds, in steps; None takes the rate itself

    @property
    def taped(self) -> Sequence[int]:
        return self.inputs

    def multiple(self, dt: float) -> float:
        """Of the rate, that its stage adds."""
        return 1.0 if self.weight is None else self.weight * dt


@dataclass(frozen=True, eq=False)
class Observation(Stencil):
    """Its formulas are the objectives. They are averaged over the grid, and make no values."""


@dataclass(frozen=True, eq=False)
class Mix(Operation):
    """A weighted mean of the inputs. Without any, it is zero."""

    weights: Sequence[float]


@dataclass(frozen=True, eq=False)
class Fill(Operation):
    """It sets the inputs' ghost points, and the points that their walls hold, in place."""

    walls: Sequence[Walls]


@dataclass(frozen=True, eq=False)
class Reduce(Operation):
    """A value's mean along some axes, or its entry at a place on them, spread over the grid."""

    picks: Sequence[int | str]


@dataclass(frozen=True, eq=False)
class Solve(Operation):
    """A z = b. The stencil gives b, as minus the equations at z = 0, and z is then filled."""

    system: LinearSystem
    stencil: Stencil
    fill: Fill

    @property
    def taped(self) -> Sequence[int]:
        return self.stencil.inputs
