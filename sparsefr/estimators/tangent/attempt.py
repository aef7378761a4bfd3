"""The fast response as `method="auto"` tries it: it gives up early where it will not do."""

from collections.abc import Iterator

from sparsefr.errors import BlockFailed, NotSmooth, RunError
from sparsefr.estimators.fast.series import Series
from sparsefr.estimators.tangent.estimator import Covariance
from sparsefr.orbit.budget import LEAST_SEGMENTS, in_solver_steps, usual_steps
from sparsefr.records import Progress
from sparsefr.statistics import hyperbolicity
from sparsefr.statistics.findings import UNRELIABLE, Finding

_STRIKES_IF_DAMPED, _STRIKES = 3, 4  # reviews in a row; the tests on tails err on short runs


class Attempt(Covariance):
    def run(self) -> Iterator[Progress]:
        request, state = self.request, self.state
        is_automatic = request.unstable_dim is None and request.segment_steps is None
        try:
            if not state.gave_up:
                yield from super().run()
        except RunError as error:
            # Where the user's own settings are at fault, the message says which to change.
            if not (
                isinstance(error, NotSmooth) or (isinstance(error, BlockFailed) and is_automatic)
            ):
                raise
            self.stepper.group.require_shared(error)
            state.doubts.insert(0, list(Finding(UNRELIABLE, str(error), True)))
            state.gave_up = True
        if state.gave_up:
            passes = state.passes
            passes.scout = passes.first = passes.second = passes.leg = None
            state.pilot.trial.restart()

    def wants_review(self) -> bool:
        return True

    def strikes_allowed(self, series: Series) -> float:
        if hyperbolicity.changes_sign(series.growth[len(series.growth) // 10 :].T):
            return 1
        if series.settings["relaxed"]:
            return _STRIKES_IF_DAMPED
        # Tails are all that is left, and those are judged on a fair share of the run.
        plan = self.state.plan
        enough = plan and max(plan.usual_segments / 4, (self.request.segments or 0) / 8)
        return _STRIKES if enough and len(series.growth) >= enough else float("inf")

    def gives_up_on_cost(self) -> bool:
        """While every direction of the pilot grows, the true cost can only be higher."""
        request, pilot, rates = self.request, self.state.pilot, self.state.pilot.rates
        if request.unstable_dim or request.segments or request.segment_steps:
            return False
        if not ((rates > 0).all() and (rates > pilot.noise()).any()):
            return False
        least = in_solver_steps(LEAST_SEGMENTS * max(0.5 / rates.max(), 1), len(rates))
        if least <= max(request.steps or 0, usual_steps(self.stepper)):
            return False
        message = (
            f"The system has {len(rates)} or more unstable directions, so the fast response would "
            'cost more than differences do. To run it all the same, give method="covariance".'
        )
        self.state.doubts.insert(0, list(Finding(UNRELIABLE, message, True)))
        self.state.gave_up = True
        return True

    def gives_up_on_doubt(self) -> bool:
        return True
