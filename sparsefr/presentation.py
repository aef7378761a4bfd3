"""A result's JSON document in words and tables, for a terminal and for HTML."""

from collections.abc import Sequence
from html import escape
from typing import Any

from sparsefr.estimate import estimate_from_dict

Document = dict[str, Any]

MEANINGS = {
    "reliable": "Both parts converge, and the derivative is shadowing - unstable.",
    "shadowing-only": "The derivative is the shadowing part alone, which has an unknown bias.",
    "unreliable": "Do not use these derivatives.",
}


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


def _estimates(result: Document) -> list[list[str]]:
    rows = [["objective", "mean", "parameter", "derivative", "shadowing", "unstable"]]
    for objective, mean in result["mean"].items():
        for parameter in result["settings"]["wrt"]:
            entries = [result[table].get(objective, {}).get(parameter) for table in rows[0][3:]]
            parts = [str(estimate_from_dict(entry)) if entry else "-" for entry in entries]
            rows.append([objective, str(estimate_from_dict(mean)), parameter, *parts])
    return rows


def _facts(result: Document) -> list[list[str]]:
    s, rates = (
        result["settings"],
        ["nan" if rate is None else f"{rate:.4g}" for rate in result["lyapunov"]],
    )
    if len(rates) > 6:
        rates[3:-2] = ["..."]
    unit = "step" if s["dt"] is None else "unit time"
    spare = s["columns"] - s["unstable_dim"]
    orbits = f"{s['ensemble']} orbits of " if s["ensemble"] > 1 else ""
    facts = [
        ["system", f"{s['system']}, {s['unknowns']:,} unknowns on {s['ranks']} rank(s)"],
        ["unstable dimension", f"{s['unstable_dim']}" + (f" (+ {spare} spare)" if spare else "")],
        ["Lyapunov exponents", f"{' '.join(rates)} per {unit}" if rates else "none computed"],
        [
            "orbit",
            f"{orbits}{s['segments']} segments of {s['segment_steps']} steps, spin-up "
            f"{s['spinup']} steps, {s['discarded'][0]} + {s['discarded'][1]} segments discarded",
        ],
        ["method", f"{s['method']}, window {s['window']} steps, seed {s['seed']}"],
    ]
    if s["dt"] is not None and not s["flow"]:
        facts.append(["steady state", "the flow is at rest, so time does not slip"])
    if "seconds_per_step" in result["timing"]:
        facts.append(["cost", f"{result['timing']['seconds_per_step']:.2g} s a step"])
    return facts


def result_text(result: Document, with_warnings: bool = True) -> str:
    lines = [f"Verdict: {result['verdict']}. {MEANINGS[result['verdict']]}"]
    if with_warnings:
        lines += [f"Warning: {warning}" for warning in result["warnings"]]
    return "\n\n".join(
        ["\n".join(lines), text_table(_estimates(result)), text_table(_facts(result))]
    )


def result_html(result: Document) -> str:
    verdict = result["verdict"]
    warnings = "".join(f"<li>{escape(warning)}</li>" for warning in result["warnings"])
    return (
        f'<div class="verdict {escape(verdict)}"><strong>Verdict: {escape(verdict)}.</strong> '
        f"{MEANINGS[verdict]}{f'<ul>{warnings}</ul>' if warnings else ''}</div>"
        + html_table(_estimates(result))
        + html_table([["setting", "value"], *_facts(result)])
    )
