"""A result's JSON document in words and tables, for a terminal and for HTML."""

import re
from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np

from sparsefr.statistics.estimate import Estimate, estimate_from_dict

Document = dict[str, Any]

_MEANINGS = {
    "reliable": "The derivative is the shadowing part minus the unstable part, and both converge.",
    "shadowing-only": "The derivative is the shadowing part alone, which has an unknown bias.",
    "unreliable": "Do not use these derivatives.",
}
_SMOOTH = "The averages lie on a smooth curve, and the derivative is its slope."
_ASSUMED = (
    "that the curve has no feature too small for these orbits to show, and the system no response "
    "much slower than the {averaged:,} steps that the longest were averaged over"
)


def text_table(rows: Sequence[Sequence[str]]) -> str:
    """Aligned columns. Control characters in names are shown, never sent to the terminal."""
    cells = [[c if c.isprintable() else repr(c)[1:-1] for c in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def html_table(rows: Sequence[Sequence[str]]) -> str:
    lines = [
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(["th"] + ["td"] * (len(rows) - 1), rows, strict=True)
    ]
    return f"<table>{''.join(lines)}</table>"


def _is_from_differences(result: Document) -> bool:
    return "ranges" in result["settings"]


def meaning(result: Document) -> str:
    is_smooth = result["verdict"] == "reliable" and _is_from_differences(result)
    return _SMOOTH if is_smooth else _MEANINGS[result["verdict"]]


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _span(values: Any) -> str:
    low, high = np.min(values), np.max(values)
    digits = 3 + int(np.log10(max(abs(low), abs(high)) / (high - low) + 1)) if high > low else 6
    return f"{low:.{digits}g} to {high:.{digits}g}" if high > low else f"{low:.6g}"


def _estimates(result: Document) -> list[list[str]]:
    def cell(table: str, objective: str, parameter: str) -> Estimate | None:
        entry = result.get(table, {}).get(objective, {}).get(parameter)
        return entry and estimate_from_dict(entry)

    columns = ["shadowing", "unstable"]
    if _is_from_differences(result):
        columns = ["range", *["change over it"] * ("change" in result)]
    rows = [["objective", "mean", "parameter", "derivative", *columns]]
    for objective, mean in result["mean"].items():
        for parameter in result["settings"]["wrt"]:
            cells: dict[str, Any] = {
                table: cell(table, objective, parameter)
                for table in ("derivative", "shadowing", "unstable")
            }
            if ends := result["settings"].get("ranges", {}).get(parameter):
                cells["range"] = _span(ends)
            cells["change over it"] = cell("change", objective, parameter)
            for table, norms in result["settings"].get("norms", {}).items():
                if norm := norms[objective].get(parameter):
                    cells[table] = f"norm {estimate_from_dict(norm)}"
            shown = [str(cells.get(column) or "-") for column in rows[0][3:]]
            rows.append([objective, str(estimate_from_dict(mean)), parameter, *shown])
    return rows


def parameters_text(values: dict[str, Any]) -> str:
    def text(value: Any) -> str:
        if isinstance(value, dict):  # the summary of a large array
            return (
                f"{_span([value['least'], value['greatest']])} ({np.prod(value['shape']):,} values)"
            )
        return _span(value) + (f" ({_counted(np.size(value), 'value')})" if np.ndim(value) else "")

    return ", ".join(f"{name} = {text(value)}" for name, value in values.items())


def name_in(settings: dict[str, Any]) -> str:
    return settings.get("name", settings["system"])


def _facts(result: Document) -> list[list[str]]:
    s = result["settings"]
    size = "" if s.get("hides_state") else f", {_counted(s['unknowns'], 'unknown')}"
    facts = [
        ["system", f"{name_in(s)}{size} on {_counted(s['ranks'], 'rank')}"],
        ["parameters", parameters_text(s["parameters"])],
    ]
    if _is_from_differences(result):
        steps = f"{s['steps']:,} steps, less a transient of {s['transient']:,} in each orbit"
        facts.append(["method", f"differences, {steps}, seed {s['seed']}"])
        facts += [["assumed", _ASSUMED.format(**s)]] if s.get("averaged") else []
    else:
        facts += _tangent_facts(result) if s["segments"] else []
        method = s["method"] + " by the adjoint" * (s.get("mode") == "adjoint")
        facts.append(
            ["method", f"{method}, window {_counted(s['window'], 'step')}, seed {s['seed']}"]
        )
    if s["dt"] is not None and not (s["flow"] or "driven" in s):
        facts.append(["motion", "steady: the state has stopped changing"])
    if "seconds_per_step" in result["timing"]:
        facts.append(["cost", f"{result['timing']['seconds_per_step']:.2g} s a step"])
    return facts


def _tangent_facts(result: Document) -> list[list[str]]:
    s = result["settings"]
    rates = ["nan" if rate is None else f"{rate:.4g}" for rate in result["lyapunov"]]
    if len(rates) > 6:
        rates[3:-2] = ["..."]
    unit = "step" if s["dt"] is None else "unit time"
    ends = f" (less {sum(s['discarded'])} at the ends)" * any(s["discarded"])
    spare = s["columns"] - s["unstable_dim"]
    orbits = f"{s['ensemble']} orbits of " if s["ensemble"] > 1 else ""
    return [
        ["unstable dimension", f"{s['unstable_dim']}" + (f" (+ {spare} spare)" if spare else "")],
        ["Lyapunov exponents", f"{' '.join(rates)} per {unit}" if rates else "none computed"],
        [
            "orbit",
            f"{orbits}{s['segments']} segments of {_counted(s['segment_steps'], 'step')}{ends}, "
            f"after a spin-up of {s['spinup']} steps",
        ],
    ]


def given_up(result: Document) -> list[list[str]]:
    """What became of the fast response, if differences took its place. It is no part of the
    verdict."""
    s = result["settings"]
    if not (_is_from_differences(result) and s.get("reasons")):
        return []
    rows = [["fast response", f"given up. {s['reasons'][0]}"]]
    rows += _tangent_facts(result) if s["segments"] else []
    for objective, row in result["shadowing"].items():
        for parameter, entry in row.items():
            entries = entry, result["derivative"][objective][parameter]
            part, whole = map(estimate_from_dict, entries)
            if entry["value"] is not None:
                bias = Estimate(part.value - whole.value, np.hypot(part.error, whole.error))
                rows.append([f"shadowing {objective} / {parameter}", f"{part}, its bias {bias}"])
    return rows


def result_text(result: Document, with_warnings: bool = True) -> str:
    lines = [f"Verdict: {result['verdict']}. {meaning(result)}"]
    if with_warnings:
        lines += [f"Warning: {warning}" for warning in result["warnings"]]
    sections = (_estimates(result) if result["mean"] else [], _facts(result), given_up(result))
    tables = [text_table(rows) for rows in sections if rows]
    return "\n\n".join(["\n".join(lines), *tables])


def _with_code(text: str) -> str:
    return re.sub(r"`([^`]*)`", r"<code>\1</code>", escape(text))


def result_html(result: Document) -> str:
    verdict = result["verdict"]
    warnings = "".join(f"<li>{_with_code(warning)}</li>" for warning in result["warnings"])
    return (
        f'<div class="verdict {escape(verdict)}"><strong>Verdict: {escape(verdict)}.</strong> '
        f"{meaning(result)}{f'<ul>{warnings}</ul>' if warnings else ''}</div>"
        + html_table(_estimates(result)) * bool(result["mean"])
        + html_table([["setting", "value"], *_facts(result)])
    )
