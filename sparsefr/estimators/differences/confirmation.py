"""The differences that test a fast response."""

from sparsefr.estimators.differences.estimator import Differences
from sparsefr.estimators.differences.fleet import Plan
from sparsefr.estimators.differences.state import Bundle

_SHARE = 0.1  # of the fast response's cost
_LEAST_IN_CHAOS, _LEAST = 1024, 20_000  # steps


class InChaos(Differences):
    """A rough slope, for a small share of the cost. Few portions spare the time of their fits."""

    first_portion, growth = 1 / 16, 3.0

    def _plan(self, usual: int, most: int | None) -> Plan:
        self.state.bundles = self.state.bundles or self._first_bundles(self._budget(usual))
        return Plan(usual, self._runner.lanes * self.team.groups)

    def _budget(self, usual: int) -> int:
        return self.state.start.steps + max(int(_SHARE * self._fast.steps), _LEAST_IN_CHAOS)


class WithoutNoise(Differences):
    """A few orbits over a narrow range, which is enough if they are steady or periodic."""

    def _first_bundles(self, budget: int) -> list[Bundle]:
        bundles = super()._first_bundles(budget)
        for bundle in bundles:
            if not bundle.searches:
                bundle.reach = min(bundle.reach, bundle.widest / 16)
        return bundles

    def _budget(self, usual: int) -> int:
        return self.state.start.steps + max(2 * self._fast.steps, _LEAST)

    def _horizon(self, budget: int) -> int:
        return budget
