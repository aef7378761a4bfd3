"""A result's estimates and its summary in words and tables, for a terminal and for HTML."""

from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsefr.statistics.estimate import Estimate, estimate_from_dict
from sparsefr.statistics.summary import DIFFERENCES, FastSummary, GuidedSummary, Summary

if TYPE_CHECKING:
    from jinja2 import Environment

Document = dict[str, Any]

_MEANINGS = {
    "reliable": "The derivative is the shadowing part minus the unstable part, and both converge.",
    "shadowing-only": "The derivative is the shadowing part alone, which has an unknown bias.",
    "unreliable": "Do not use these derivatives.",
}
_SMOOTH = "The averages lie on a smooth curve, and the derivative is its slope."
_GUIDED = (
    "Differences measured the gradient along lines that an adjoint found, and its errors include "
    "what lies outside them."
)
_ON_A_CYCLE = "The fast response and plain differences agree, and the surer of the two is given."
_ASSUMED = (
    "that the curve has no feature too small for these orbits to show, and the system no response "
    "much slower than the {averaged:,} steps that the longest were averaged over"
)


def text_table(rows: Sequence[Sequence[str]]) -> str:
    """Aligned columns. Control characters in names are shown, never sent to the terminal."""
    cells = [[c if c.isprintable() else repr(c)[1:-1] for c in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def _meaning(result: Document, about: Summary) -> str:
    is_smooth = result["verdict"] == "reliable" and about.differences is not None
    if not about.differences and any(
        DIFFERENCES in row.values() for row in about.estimator.values()
    ):
        return _ON_A_CYCLE
    if is_smooth and about.guided:
        return _GUIDED
    return _SMOOTH if is_smooth else _MEANINGS[result["verdict"]]


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def span_text(values: Any) -> str:
    low, high = np.min(values), np.max(values)
    digits = 3 + int(np.log10(max(abs(low), abs(high)) / (high - low) + 1)) if high > low else 6
    return f"{low:.{digits}g} to {high:.{digits}g}" if high > low else f"{low:.6g}"


def _estimates(result: Document, about: Summary) -> list[list[str]]:
    def cell(table: str, objective: str, parameter: str) -> Estimate | None:
        entry = result.get(table, {}).get(objective, {}).get(parameter)
        return entry and estimate_from_dict(entry)

    columns = ["shadowing", "unstable"] if not about.differences else []
    rows = [["objective", "mean", "parameter", "derivative", *columns]]
    for objective, mean in result["mean"].items():
        for parameter in about.wrt:
            cells: dict[str, Any] = {
                table: cell(table, objective, parameter)
                for table in ("derivative", "shadowing", "unstable")
            }
            for table, norms in about.norms.items():
                if norm := norms[objective].get(parameter):
                    cells[table] = f"norm {estimate_from_dict(norm)}"
            shown = [str(cells.get(column) or "-") for column in rows[0][3:]]
            rows.append([objective, str(estimate_from_dict(mean)), parameter, *shown])
    return rows


def _over_the_range(result: Document, about: Summary) -> list[list[str]]:
    """What differences measured. A result of an earlier format lacks some of it."""
    names = {
        "mean_at_low": "mean at its low end",
        "mean_at_high": "at its high end",
        "change": "change",
    }
    tables = [table for table in names if table in result]
    rows = [["objective", "parameter", "range", *(names[table] for table in tables)]]
    ranges = about.differences.ranges if about.differences else {}
    for objective, (parameter, ends) in product(result["mean"], ranges.items()):
        cells = [str(estimate_from_dict(result[table][objective][parameter])) for table in tables]
        rows.append([objective, parameter, span_text(ends), *cells])
    return rows if ranges else []


def parameters_text(values: dict[str, Any]) -> str:
    def text(value: Any) -> str:
        if isinstance(value, dict):  # the summary of a large array
            ends = span_text([value["least"], value["greatest"]])
            return f"{ends} ({np.prod(value['shape']):,} values)"
        return span_text(value) + (
            f" ({_counted(np.size(value), 'value')})" if np.ndim(value) else ""
        )

    return ", ".join(f"{name} = {text(value)}" for name, value in values.items())


def _facts(result: Document, about: Summary) -> list[list[str]]:
    timing = result["timing"]
    size = "" if about.hides_state else f", {_counted(about.unknowns, 'unknown')}"
    facts = [
        ["system", f"{about.name}{size} on {_counted(about.ranks, 'rank')}"],
        ["parameters", parameters_text(about.parameters)],
    ]
    method = f"{about.method} by the adjoint" if about.mode == "adjoint" else about.method
    if about.differences:
        steps, transient = about.differences.steps, about.differences.transient
        method = f"differences, {steps:,} steps, less a transient of {transient:,} in each orbit"
        method = f"guided {method}" if about.guided else method
    elif about.fast:
        facts += _tangent_facts(result, about, about.fast)
        method += f", window {_counted(about.fast.window, 'step')}"
    facts.append(["method", f"{method}, seed {about.seed}"])
    if about.fast and about.fast.confirmation is not None and not about.differences:
        facts.append(["plain differences", _confirmation(result, about.fast.confirmation)])
    facts += _guided_facts(about.guided) if about.guided else []
    for name, count in about.differences.directions.items() if about.differences else ():
        facts.append(["directions", f"{name} was moved along {_counted(count, 'given direction')}"])
    if about.differences and about.differences.averaged:
        facts.append(["assumed", _ASSUMED.format(averaged=about.differences.averaged)])
    if about.dt is not None and not (about.flow or about.driven):
        facts.append(["motion", "steady: the state has stopped changing"])
    costs = {
        "solver_steps": "{:,.0f} steps of the solver in all",
        "seconds_per_step": "{:.2g} s a step",
    }
    if known := [text.format(timing[key]) for key, text in costs.items() if key in timing]:
        facts.append(["cost", ", ".join(known)])
    return facts


def _guided_facts(guided: GuidedSummary) -> list[list[str]]:
    lines = ", ".join(f"{count} in {name}" for name, count in guided.lines.items()) or "none needed"
    facts = [["lines", f"{lines}, after {guided.guide_steps:,} steps of the adjoint's guide"]]
    for objective, row in guided.relative_error.items():
        for name, error in row.items():
            if error is not None:
                text = f"{error:.0%} of the gradient's norm"
                if outside := guided.outside.get(objective, {}).get(name):
                    text += f"; {outside:.0%} outside the lines"
                facts.append([f"error of {objective} / {name}", text])
    return facts


def _confirmation(result: Document, slopes: Document) -> str:
    """How far each derivative could be off unnoticed: the gap, and the differences' own error."""
    named = []
    for objective, row in slopes.items():
        for parameter, entry in row.items():
            theirs = estimate_from_dict(entry)
            own = result["derivative"][objective].get(parameter, {})
            own = result["shadowing"][objective][parameter] if own == entry else own
            ours = entry.get("claimed", own.get("value"))
            ours = np.array(ours, float)
            unnoticed = np.linalg.norm(np.abs(ours - theirs.value) + theirs.error)
            if unnoticed < (size := np.linalg.norm(ours)):
                named.append(f"{objective} / {parameter} to {100 * unnoticed / size:.2g}%")
    if not named:
        return "do not contradict it, but were too short or too noisy to confirm it"
    return f"confirm {', '.join(named[:3])}{', ...' * (len(named) > 3)}"


def _tangent_facts(result: Document, about: Summary, fast: FastSummary) -> list[list[str]]:
    rates = ["nan" if rate is None else f"{rate:.4g}" for rate in result["lyapunov"]]
    if len(rates) > 6:
        rates[3:-2] = ["..."]
    unit = "step" if about.dt is None else "unit time"
    ends = f" (less {sum(fast.discarded)} at the ends)" if any(fast.discarded) else ""
    spare = fast.columns - fast.unstable_dim
    orbits = f"{about.ensemble} orbits of " if about.ensemble > 1 else ""
    return [
        ["unstable dimension", f"{fast.unstable_dim}" + (f" (+ {spare} spare)" if spare else "")],
        ["Lyapunov exponents", f"{' '.join(rates)} per {unit}" if rates else "none computed"],
        [
            "orbit",
            f"{orbits}{fast.segments} segments of {_counted(fast.segment_steps, 'step')}{ends}, "
            f"after a spin-up of {about.spinup} steps",
        ],
    ]


def given_up(result: Document, about: Summary) -> list[list[str]]:
    """What became of the fast response, if differences took its place. It is no part of the
    verdict."""
    if not (about.differences and about.differences.reasons):
        return []
    rows = [["fast response", f"given up. {about.differences.reasons[0]}"]]
    if about.fast:
        rows += _tangent_facts(result, about, about.fast)
    for objective, row in result["shadowing"].items():
        for parameter, entry in row.items():
            entries = entry, result["derivative"][objective][parameter]
            part, whole = map(estimate_from_dict, entries)
            if entry["value"] is not None:
                bias = Estimate(part.value - whole.value, np.hypot(part.error, whole.error))
                rows.append([f"shadowing {objective} / {parameter}", f"{part}, its bias {bias}"])
    return rows


def result_text(result: Document, about: Summary, with_warnings: bool = True) -> str:
    lines = [f"Verdict: {result['verdict']}. {_meaning(result, about)}"]
    if with_warnings:
        lines += [f"Warning: {warning}" for warning in result["warnings"]]
    estimates = _estimates(result, about) if result["mean"] else []
    sections = (
        estimates,
        _over_the_range(result, about),
        _facts(result, about),
        given_up(result, about),
    )
    tables = [text_table(rows) for rows in sections if rows]
    return "\n\n".join(["\n".join(lines), *tables])


@cache
def _templates() -> "Environment":
    from jinja2 import Environment, PackageLoader, StrictUndefined

    return Environment(
        loader=PackageLoader("sparsefr"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )


def result_html(
    result: Document, about: Summary, template: str = "result.html", **more: Any
) -> str:
    """The verdict and the tables, alone or within a template that includes them."""
    page = _templates().get_template(template)
    return page.render(
        verdict=result["verdict"],
        meaning=_meaning(result, about),
        warnings=result["warnings"],
        estimates=_estimates(result, about) if result["mean"] else [],
        ends=_over_the_range(result, about),
        facts=[["setting", "value"], *_facts(result, about)],
        **more,
    )
