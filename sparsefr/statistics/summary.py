"""What a result says of how it was made. `Result.settings` shows it as one flat dict."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from sparsefr.records import Settings

DIFFERENCES, GUIDED = "differences", "guided"


@dataclass(kw_only=True)
class FastSummary(Settings):
    unstable_dim: int
    columns: int
    segments: int
    segment_steps: int
    store_orbit: bool
    relaxed: list[str]  # the shadowing directions that were damped
    window: int  # the largest of the windows
    windows: dict[str, dict[str, int]]  # by objective and parameter
    discarded: list[int]  # segments at each end
    # By objective and parameter, the slope that plain differences gave. It is empty if they could
    # not tell. Along a line through an adjoint's parameters, it also has what that `claimed`.
    confirmation: dict[str, dict[str, Any]] | None = None


@dataclass(kw_only=True)
class DifferencesSummary(Settings):
    ranges: dict[str, Any]
    slopes: list[dict[str, Any]]
    steps: int
    transient: int
    averaged: int
    doubts: list[str]
    failures: list[dict[str, Any]]
    expects_roughness: bool
    reasons: list[str]  # that the fast response was given up, or never tried
    directions: dict[str, int] = field(default_factory=dict)  # how many were given, by parameter


@dataclass(kw_only=True)
class GuidedSummary(Settings):
    lines: dict[str, int]  # that differences measured in each array
    unguided: list[str]  # the parameters with so few entries that differences took each
    guide_steps: int
    runaways: int  # of the guide's model
    # By objective and array, the norm of the error over that of the gradient; and the same for the
    # part of the error that lies outside the lines.
    relative_error: dict[str, dict[str, float | None]] = field(default_factory=dict)
    outside: dict[str, dict[str, float | None]] = field(default_factory=dict)


@dataclass(kw_only=True)
class Summary(Settings):
    name: str
    parameters: dict[str, Any]
    wrt: list[str]
    method: str
    mode: str | None = None  # of the fast response, if that was tried
    spinup: int
    seed: int
    dt: float | None
    flow: bool
    unknowns: int
    driven: bool = False
    hides_state: bool = False
    ranks: int
    device: str
    ensemble: int = 1
    orbits: int = 0  # that the fast response began, of which `ensemble` were pooled
    estimator: dict[str, dict[str, str]] = field(default_factory=dict)
    spread: dict[str, float | None] = field(default_factory=dict)  # of each objective, in time
    asked: dict[str, Any] = field(default_factory=dict)  # the lengths in the request

    # Each estimator has its part once it has measured something.
    fast: FastSummary | None = None
    differences: DifferencesSummary | None = None
    guided: GuidedSummary | None = None  # beside `differences`, which are those along its lines

    # An adjoint's: the shapes of the arrays, and the norms of their estimates.
    arrays: dict[str, list[int]] = field(default_factory=dict)
    norms: dict[str, Any] = field(default_factory=dict)

    @property
    def windows(self) -> dict[str, dict[str, int]]:
        return self.fast.windows if self.fast else {}

    @classmethod
    def from_dict(cls, flat: Mapping[str, Any]) -> Self:
        summary = super().from_dict(flat)
        if flat.get("windows"):
            summary.fast = FastSummary.from_dict(flat)
        if summary.method in (DIFFERENCES, GUIDED):
            summary.differences = DifferencesSummary.from_dict(flat)
        if summary.method == GUIDED:
            summary.guided = GuidedSummary.from_dict(flat)
        return summary
