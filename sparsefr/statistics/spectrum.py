"""Lyapunov exponents with error bars, from the growth of a block's columns."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sparsefr.arrays import Array
from sparsefr.estimate import Estimate, estimate_from_dict, json_number
from sparsefr.presentation import text_table
from sparsefr.statistics.averages import average
from sparsefr.statistics.series import Record
from sparsefr.version import FORMAT_VERSION

_REPORTED = ("segments", "segment_steps", "spinup", "flow", "dt", "seed")


@dataclass(frozen=True, repr=False, eq=False)
class Spectrum:
    """Per step for a map, and per unit time for a flow, whose own zero exponent is left out."""

    exponents: Array
    errors: Array
    kaplan_yorke: Estimate | None  # None unless the exponents add up to less than zero
    settings: dict[str, Any]

    def to_dict(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "lyapunov": [json_number(rate) for rate in self.exponents],
            "lyapunov_error": [json_number(error) for error in self.errors],
            "kaplan_yorke": self.kaplan_yorke and self.kaplan_yorke.to_dict(),
            "settings": self.settings,
        }

    @classmethod
    def from_dict(cls, document: dict[str, Any]) -> Self:
        rates, errors = (np.array(document[key], float) for key in ("lyapunov", "lyapunov_error"))
        dimension = document["kaplan_yorke"] and estimate_from_dict(document["kaplan_yorke"])
        return cls(rates, errors, dimension, document["settings"])

    def __repr__(self) -> str:
        unit = "step" if self.settings["dt"] is None else "unit time"
        rows = [["", f"exponent per {unit}"]]
        rows += [
            [str(i), str(Estimate(*pair))]
            for i, pair in enumerate(zip(self.exponents, self.errors, strict=True), 1)
        ]
        dimension = self.kaplan_yorke or "needs more exponents, until their sum is negative"
        note = "The flow's own zero exponent is not listed.\n" if self.settings["flow"] else ""
        return f"{text_table(rows)}\n\n{note}Kaplan-Yorke dimension: {dimension}"


def spectrum_of(record: Record) -> Spectrum:
    settings, growth = record.settings, record.arrays()["growth"]
    samples = growth[len(growth) // 10 :] / (settings["segment_steps"] * (settings["dt"] or 1.0))
    samples = samples[:, np.argsort(-samples.mean(axis=0), kind="stable")]
    is_whole = samples.shape[1] + settings["flow"] == settings["unknowns"]
    dimension = _kaplan_yorke(samples, settings["flow"], is_whole)
    return Spectrum(*average(samples), dimension, {key: settings[key] for key in _REPORTED})


def _kaplan_yorke(samples: Array, flow: bool, is_whole: bool) -> Estimate | None:
    rates = samples.mean(axis=0)
    j = int(np.sum(np.cumsum(rates) >= 0))
    if j == len(rates):
        return Estimate(float(j + flow), 0.0) if is_whole else None
    fraction = rates[:j].sum() / -rates[j]
    # The error of a ratio is that of its linearisation.
    error = average((samples[:, :j].sum(axis=1) + fraction * samples[:, j]) / -rates[j])[1]
    return Estimate(float(j + flow + fraction), float(error))
