"""The differences along the guide's lines, and the result that they lead to."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from sparsefr.arrays import Array
from sparsefr.estimators.differences.estimator import Differences
from sparsefr.estimators.differences.fleet import Plan
from sparsefr.estimators.differences.preparation import FastRun
from sparsefr.estimators.differences.state import Bundle
from sparsefr.estimators.guided.lines import Lines
from sparsefr.estimators.request import Request
from sparsefr.estimators.result import Result
from sparsefr.estimators.tolerance import Outlook
from sparsefr.parallel.group import Team
from sparsefr.records import Progress, SystemSettings
from sparsefr.statistics.estimate import Estimate, json_number
from sparsefr.statistics.summary import GUIDED, GuidedSummary
from sparsefr.stepping.stepper import Stepper


class OnLines(Differences):
    """It has so many `steps`. A tolerance is held against the whole gradient."""

    def __init__(
        self,
        lines: Lines,
        reaches: Mapping[str, float],
        steps: int,
        fast: FastRun,
        stepper: Stepper,
        request: Request,
        team: Team,
    ) -> None:
        super().__init__(stepper, request, team, fast)
        self._lines, self._reaches, self._steps = lines, reaches, steps

    def _bundles_of(self, name: str) -> list[Bundle]:
        bundles = super()._bundles_of(name)
        if name in self._reaches:
            (bundle,) = bundles
            bundle.widest, bundle.has_scale = min(self._reaches[name], bundle.room[1]), True
        return bundles

    def _budget(self, usual: int) -> int:
        return self._steps

    def _horizon(self, budget: int) -> int:
        return budget

    def _so_far(self) -> Result:
        result = super()._so_far()
        for objective, row in self._lines.norms(self._lines.slopes_in(result)).items():
            for label, (size, error, _) in row.items():
                result.derivative[objective, label] = Estimate(size, error)
        return result

    def _review(self, plan: Plan, horizon: int, budget: int) -> tuple[bool, str]:
        """It foretells no error, since not all of that falls with the steps."""
        if not self.request.tolerance:
            return False, ""
        return super()._review(plan, horizon, budget)[0], ""

    def outlook(self, update: Progress) -> Outlook | None:
        found = super().outlook(update)
        return found if self.request.tolerance or not found else replace(found, is_firm=True)


def guided_result(
    measured: Result,
    lines: Lines,
    system: SystemSettings,
    shapes: dict[str, Sequence[int]],
    guide: GuidedSummary,
) -> Result:
    """From that of the differences, with the parameters of the user's own `system`. It has no
    derivatives yet."""
    norms = lines.norms(lines.slopes_in(measured))

    def over_the_size(part: int) -> dict[str, dict[str, float | None]]:
        def share(own: Array) -> float | None:
            return json_number(own[part] / own[0] if own[0] else np.nan)

        return {
            o: {lines.names[label]: share(own) for label, own in row.items()}
            for o, row in norms.items()
        }

    about = measured.about
    assert about.differences is not None
    about = replace(
        about,
        name=system.name,
        parameters=system.parameters,
        wrt=list(shapes),
        method=GUIDED,
        mode="adjoint",
        estimator={objective: dict.fromkeys(shapes, GUIDED) for objective in measured.mean},
        arrays={name: list(shape) for name, shape in shapes.items() if shape},
        differences=replace(about.differences, ranges={}, slopes=[]),
        guided=replace(guide, relative_error=over_the_size(1), outside=over_the_size(2)),
    )
    return replace(
        measured,
        about=about,
        warnings=[*measured.warnings, *system.notes],
        derivative={},
        change={},
        mean_at_low={},
        mean_at_high={},
    )
