"""Lyapunov exponents with error bars, from the growth of a block's columns."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sparsefr.arrays import Array
from sparsefr.records import Record, Settings, SystemSettings
from sparsefr.statistics.averages import average
from sparsefr.statistics.estimate import Estimate, estimate_from_dict, json_number
from sparsefr.statistics.hyperbolicity import comes_close_to_touching
from sparsefr.statistics.text import text_table
from sparsefr.version import FORMAT_VERSION

_FEWEST_SEGMENTS, _FEWEST_E_FOLDS, _FEWEST_GAP_E_FOLDS = 30, 30, 7


@dataclass(kw_only=True)
class ExponentsSettings(SystemSettings):
    seed: int
    count: int | None  # of the exponents that were asked for
    flow: bool
    spinup: int
    columns: int
    segment_steps: int
    segments: int
    pieces: int  # that each segment is taken in


@dataclass(kw_only=True)
class VectorsSettings(Settings):
    e_folds: float  # of the narrowest gap between two exponents, over a margin


@dataclass(kw_only=True)
class SpectrumSummary(Settings):
    segments: int
    segment_steps: int
    spinup: int
    flow: bool
    dt: float | None
    seed: int
    lists_zero: bool  # whether a flow's own exponent is among those listed
    device: str | None = None  # unless the folder that it was read from does not say


@dataclass(frozen=True, repr=False, eq=False)
class Spectrum:
    """Per step for a map, and per unit time for a flow.

    A flow's own zero exponent is left out, unless the whole spectrum was asked for.
    """

    exponents: Array
    errors: Array
    kaplan_yorke: Estimate | None  # None unless the exponents add up to less than zero
    about: SpectrumSummary
    warnings: list[str]
    # With `vectors=True`:
    angles: Array | None = None  # degrees between growing and shrinking directions, at each state
    state: Array | None = None  # this rank's rows of one state of that orbit
    vectors: Array | None = None  # and of the covariant vectors there, with a flow's own among them
    format_version: int = FORMAT_VERSION

    @property
    def settings(self) -> dict[str, Any]:
        return self.about.to_dict()

    def to_dict(self) -> dict[str, Any]:
        return {
            "format_version": self.format_version,
            "lyapunov": [json_number(rate) for rate in self.exponents],
            "lyapunov_error": [json_number(error) for error in self.errors],
            "kaplan_yorke": self.kaplan_yorke and self.kaplan_yorke.to_dict(),
            "settings": self.settings,
            "warnings": self.warnings,
            **({} if self.angles is None else {"angles": json_number(self.angles)}),
        }

    @classmethod
    def from_dict(cls, document: dict[str, Any]) -> Self:
        rates, errors = (np.array(document[key], float) for key in ("lyapunov", "lyapunov_error"))
        dimension = document["kaplan_yorke"] and estimate_from_dict(document["kaplan_yorke"])
        angles = np.array(document["angles"], float) if "angles" in document else None
        about, version = SpectrumSummary.from_dict(document["settings"]), document["format_version"]
        warnings = document["warnings"]
        return cls(rates, errors, dimension, about, warnings, angles, format_version=version)

    def __repr__(self) -> str:
        unit = "step" if self.about.dt is None else "unit time"
        rows = [["", f"exponent per {unit}"]]
        pairs = enumerate(zip(self.exponents, self.errors, strict=True), 1)
        rows += [[str(i), str(Estimate(*pair))] for i, pair in pairs]
        warnings = "".join(f"Warning: {warning}\n\n" for warning in self.warnings)
        dimension = self.kaplan_yorke or "needs more exponents, until their sum is negative"
        note = (
            "The flow's own zero exponent is not listed.\n"
            if self.about.flow and not self.about.lists_zero
            else ""
        )
        angles = "" if self.angles is None else _about_angles(self.angles)
        return f"{warnings}{text_table(rows)}\n\n{note}Kaplan-Yorke dimension: {dimension}{angles}"


def with_angles(spectrum: Spectrum, record: Record[VectorsSettings]) -> Spectrum:
    doubt = (
        "Two exponents are too close for this run to tell their vectors apart, so those may be "
        "mixed. The angles suffer only if the two lie on either side of zero. Raise --segments."
    )
    warnings = spectrum.warnings + [doubt] * (record.about.e_folds < _FEWEST_GAP_E_FOLDS)
    return replace(spectrum, angles=record.arrays()["angles"], warnings=warnings)


def _about_angles(angles: Array) -> str:
    least, median = angles.min(), np.median(angles)
    meaning = (
        "They come close to touching, so the system does not look hyperbolic."
        if comes_close_to_touching(angles)
        else "They stay apart on this orbit, as they do in a hyperbolic system."
    )
    return (
        f"\nThe angle between growing and shrinking directions is typically {median:.3g} degrees, "
        f"and at least {least:.3g}. {meaning}"
    )


def spectrum_of(record: Record[ExponentsSettings]) -> Spectrum:
    about, growth = record.about, record.arrays()["growth"]
    time = about.segment_steps // about.pieces * (about.dt or 1.0)
    samples = growth[len(growth) // 10 :] / time
    samples = samples[:, np.argsort(-samples.mean(axis=0), kind="stable")]
    rates, errors = average(samples)
    lists_zero = about.flow and about.count == about.unknowns
    is_whole, across = len(rates) == about.unknowns, samples
    if about.flow:  # the extra column holds the flow's zero, or one more positive exponent
        across = np.delete(samples, np.abs(rates).argmin(), axis=1)
    dimension = _kaplan_yorke(across, about.flow, is_whole)
    listed = average(samples if lists_zero else across)
    warnings = list(_doubts(samples, errors, time, about))
    summary = SpectrumSummary.from_dict({**about.to_dict(), "lists_zero": lists_zero})
    return Spectrum(*listed, dimension, summary, warnings)


def _doubts(samples: Array, errors: Array, time: float, about: ExponentsSettings) -> Iterator[str]:
    rates = samples.mean(axis=0)
    e_folds = len(samples) * time * np.abs(rates[: 1 + about.flow]).max(initial=0.0)
    if len(samples) < _FEWEST_SEGMENTS or e_folds < _FEWEST_E_FOLDS:
        yield (
            f"The run is too short for these exponents or their errors to hold: it has "
            f"{len(samples)} segments, over which the first changes lengths by e^{e_folds:.2g}. "
            "Raise --segments."
        )
        return
    early, late = (part.mean(axis=0) for part in np.array_split(samples, 2))
    if (np.abs(early - late) > 8 * errors + 6 / (len(samples) * time)).any():
        yield "The exponents are still drifting. Raise --spinup or --segments."
    if (rates * time < np.log(100 * about.precision)).any():
        yield (
            "The most stable directions shrink to round-off within one step, so their true "
            "exponents may be lower still."
        )


def _kaplan_yorke(samples: Array, flow: bool, is_whole: bool) -> Estimate | None:
    rates = samples.mean(axis=0)
    j = int(np.sum(np.cumsum(rates) >= 0))
    if j == len(rates):
        return Estimate(float(j + flow), 0.0) if is_whole else None
    fraction = rates[:j].sum() / -rates[j]
    # The error of a ratio is that of its linearisation.
    error = average((samples[:, :j].sum(axis=1) + fraction * samples[:, j]) / -rates[j])[1]
    return Estimate(float(j + flow + fraction), float(error))
