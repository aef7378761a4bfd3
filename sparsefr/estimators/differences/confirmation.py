"""The differences that test a fast response."""

from collections.abc import Generator

from sparsefr.estimators.differences.averages import SHORTEST
from sparsefr.estimators.differences.estimator import Differences
from sparsefr.estimators.differences.fleet import Plan
from sparsefr.estimators.differences.preparation import FastRun
from sparsefr.estimators.differences.state import Bundle
from sparsefr.orbit.budget import usual_steps
from sparsefr.records import Progress

_SHARE = 0.14  # of the fast response's cost, at most
_LEAST_IN_CHAOS, _LEAST = 1024, 20_000  # steps


def steps_in_chaos(fast: FastRun) -> int:
    """A power of two, so that a run that is extended a little keeps its confirmation."""
    return max(1 << int(_SHARE * fast.steps / 2).bit_length(), _LEAST_IN_CHAOS)


class InChaos(Differences):
    """A rough slope, for a small share of the cost. Few portions spare the time of their fits."""

    is_worth_foreseeing = False
    first_portion, growth = 1 / 16, 3.0

    def _plan(self, most: int | None) -> Plan:
        return Plan(usual_steps(self.stepper), self._runner.lanes * self.team.groups)

    def _gather_crowd(self, plan: Plan) -> None:
        """Its orbits are too short for pools."""

    def _budget(self, usual: int) -> int:
        return self.state.start.steps + steps_in_chaos(self._fast)


class WithoutNoise(Differences):
    """A few orbits over a narrow range, which is enough if they are steady or periodic."""

    is_worth_foreseeing = False

    def _plan(self, most: int | None) -> Plan:
        plan = super()._plan(most)
        if not (plan.is_open_ended or plan.first_length):
            plan.first_length = max(min(2 * self._fast.covered // 3, _LEAST // 8), SHORTEST)
        return plan

    def _first_bundles(self, plan: Plan) -> Generator[Progress, None, list[Bundle]]:
        bundles = yield from super()._first_bundles(plan)
        for bundle in bundles:
            if bundle.has_scale:
                bundle.reach = min(bundle.reach, bundle.widest / 16)
        return bundles

    def _budget(self, usual: int) -> int:
        return self.state.start.steps + max(2 * self._fast.steps, _LEAST)

    def _horizon(self, budget: int) -> int:
        return budget
