"""What a run returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.estimators import correlations, derived
from sparsefr.estimators.differences.centre import centre_of
from sparsefr.estimators.differences.predicting import predicted
from sparsefr.estimators.differences.slopes import Fitted, final_fits
from sparsefr.estimators.differences.state import DifferencesRecord
from sparsefr.estimators.fast.series import Series
from sparsefr.estimators.function import Function
from sparsefr.records import ResponseSettings
from sparsefr.statistics.estimate import Estimate, estimate_from_dict, json_number
from sparsefr.statistics.findings import RELIABLE
from sparsefr.statistics.summary import DIFFERENCES, Summary
from sparsefr.statistics.text import result_html, result_text
from sparsefr.tensors import as_arrays
from sparsefr.version import FORMAT_VERSION

_TABLES = ("derivative", "shadowing", "unstable")
OF_THE_RANGE = ("change", "mean_at_low", "mean_at_high")


@dataclass(eq=False, repr=False, kw_only=True)
class Result:
    """Derivatives are keyed by (objective, parameter). Read `verdict` before any of them."""

    verdict: str
    warnings: list[str]
    derivative: dict[tuple[str, str], Estimate]
    shadowing: dict[tuple[str, str], Estimate]
    unstable: dict[tuple[str, str], Estimate]
    mean: dict[str, Estimate]
    # After differences: each average at the two ends of the range, and its change between them.
    mean_at_low: dict[tuple[str, str], Estimate] = field(default_factory=dict)
    mean_at_high: dict[tuple[str, str], Estimate] = field(default_factory=dict)
    change: dict[tuple[str, str], Estimate] = field(default_factory=dict)
    lyapunov: Array
    lyapunov_error: Array
    about: Summary
    timing: dict[str, float] = field(default_factory=dict)
    series: tuple[Series, ...] = ()  # one for each orbit of the fast response
    averages: tuple[DifferencesRecord, ...] = ()  # one for each run of differences
    format_version: int = FORMAT_VERSION
    held_in_parts: tuple[str, ...] = ()  # the arrays whose estimates have only this rank's entries
    stored_settings: dict[str, Any] | None = None  # as the folder has them, if it was read from one

    @property
    def settings(self) -> dict[str, Any]:
        """What was used. A key that this run did not measure is absent."""
        return self.stored_settings or self.about.to_dict()

    def derived(self, function: Callable[[dict[str, Any]], Any]) -> dict[str, Estimate]:
        """The derivatives of a function of the averages, by the name of each parameter.

        The function takes a dict of the averages, and gives a number or an array. For a variance,
        it is `lambda mean: mean["T2"] - mean["T"] ** 2`. The errors allow for the objectives'
        correlation, and the verdict applies to them as it does to `derivative`.
        """
        self._require_means()
        if self.about.guided:
            return derived.by_chain_rule(function, self.mean, self.derivative, self._deviations)
        if self.about.differences:
            is_suspect = self.about.differences.expects_roughness
            return derived.by_differences(function, self.mean, self.averages, is_suspect)
        part, of_means = reported_part(self), Function(function, self.mean)
        return derived.by_fast_response(of_means, self.series, self.derivative, self.about, part)

    @cached_property
    def mean_covariance(self) -> Array:
        """Of the errors of `mean`, with a row for each entry of the objectives, in their order."""
        return correlations.covariance_of(self.mean, self._deviations)

    def derived_mean(self, function: Callable[[dict[str, Any]], Any]) -> Estimate:
        """The value of a function of the averages, as `derived` takes it, with its error."""
        return correlations.function_of(function, self.mean, self._deviations)

    def predict(self, values: Mapping[str, Any]) -> dict[str, Estimate]:
        """The averages at other values of some parameters, within the range that was measured."""
        if self.about.method != DIFFERENCES:
            raise UsageError(
                "This method measures no range of each parameter, so it cannot predict an average "
                'at other values. Run method="differences".'
            )
        self._require_means()
        return predicted(as_arrays(values), self.mean, self.averages[0].about, self.fits)

    @cached_property
    def fits(self) -> list[Fitted]:
        """The curves of differences. They are not public."""
        is_suspect = bool(self.about.differences and self.about.differences.expects_roughness)
        return final_fits(self.averages, is_suspect)[0]

    @cached_property
    def _deviations(self) -> Array:
        self._require_means()
        if self.about.differences:
            return centre_of(self.fits).deviations
        return correlations.deviations_along(self.series)

    def _require_means(self) -> None:
        if not all(np.isfinite(e.value).all() for e in self.mean.values()) or not self.derivative:
            raise UsageError("This run has no averages yet. Resume it, or make it longer.")

    def to_dict(self, brief: bool = False) -> dict[str, Any]:
        """What `--json` prints. An adjoint's arrays are null if `brief` or held in parts."""
        document: dict[str, Any] = {
            "format_version": self.format_version,
            "verdict": self.verdict,
            "warnings": self.warnings,
            "settings": self.settings,
            "lyapunov": [json_number(rate) for rate in self.lyapunov],
            "lyapunov_error": [json_number(error) for error in self.lyapunov_error],
            "mean": {name: estimate.to_dict() for name, estimate in self.mean.items()},
        }
        for table in _TABLES + tuple(name for name in OF_THE_RANGE if getattr(self, name)):
            document[table] = {}
            for (objective, parameter), estimate in getattr(self, table).items():
                norms = self.about.norms.get(table, {})
                has_norm = parameter in norms.get(objective, ())
                if has_norm and (brief or parameter in self.held_in_parts):
                    estimate = Estimate(np.nan, np.nan)
                document[table].setdefault(objective, {})[parameter] = estimate.to_dict()
        return {**document, "timing": self.timing}

    def __repr__(self) -> str:
        return result_text(self.to_dict(brief=True), self.about)

    def _repr_html_(self) -> str:
        return result_html(self.to_dict(brief=True), self.about)


def reported_part(result: Result) -> int:
    """Which of the shadowing part, the unstable part and their difference is the derivative."""
    return 2 if result.verdict == RELIABLE else 0


def result_from_dict(
    document: dict[str, Any],
    about: Summary,
    series: tuple[Series, ...],
    averages: tuple[DifferencesRecord, ...],
) -> Result:
    tables: dict[str, Any] = {
        table: {
            (objective, parameter): estimate_from_dict(entry)
            for objective, row in document.get(table, {}).items()
            for parameter, entry in row.items()
        }
        for table in _TABLES + OF_THE_RANGE
    }
    return Result(
        verdict=document["verdict"],
        warnings=document["warnings"],
        mean={name: estimate_from_dict(entry) for name, entry in document["mean"].items()},
        lyapunov=np.array(document["lyapunov"], dtype=float),
        lyapunov_error=np.array(document["lyapunov_error"], dtype=float),
        about=about,
        stored_settings=document["settings"],
        timing=document["timing"],
        series=series,
        averages=averages,
        format_version=document["format_version"],
        **tables,
    )


def empty_result(
    about: ResponseSettings, method: str, is_flow: bool, mode: str | None = None
) -> Result:
    """One with no estimates yet."""
    names = (components.locate(about.parameters, label)[0] for label in about.wrt)
    summary = Summary(
        name=about.name,
        parameters=about.parameters,
        wrt=list(dict.fromkeys(names)),
        method=method,
        mode=mode,
        spinup=about.spinup,
        seed=about.seed,
        dt=about.dt,
        flow=is_flow,
        unknowns=about.unknowns,
        driven=about.driven,
        hides_state=about.hides_state,
        ranks=about.ranks,
        device=about.device,
    )
    return Result(
        verdict="unreliable",
        warnings=[],
        derivative={},
        shadowing={},
        unstable={},
        mean={},
        lyapunov=np.empty(0),
        lyapunov_error=np.empty(0),
        about=summary,
    )
