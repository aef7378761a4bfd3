"""One self-contained HTML page about a result. It needs no display, and loads nothing."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from html import escape
from itertools import product
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sparsefr import plots
from sparsefr.arrays import Array
from sparsefr.estimators.differences.sweep import Sweep
from sparsefr.estimators.lyapunov.spectrum import Spectrum
from sparsefr.estimators.result import Result
from sparsefr.statistics.findings import RELIABLE
from sparsefr.statistics.text import given_up, html_table, name_in, parameters_text, result_html
from sparsefr.version import __version__

_SIZE = (5.0, 3.3)
_MOST_PICTURES = 12  # pairs of an objective and a parameter, in each section
_MOST_LISTED = 4  # entries of a field that is written out, and not drawn
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 66rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.5rem; } h2 { font-size: 1.15rem; margin: 2rem 0 0; }
p { color: #555; margin: 0.3rem 0; }
table { border-collapse: collapse; margin: 1.2rem 0; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: 0.25rem 1.6rem 0.25rem 0; border-bottom: 1px solid #ddd; }
th { white-space: nowrap; }
.verdict + table { white-space: nowrap; display: block; overflow-x: auto; }
img { width: 31rem; max-width: 100%; margin: 0.5rem 1rem 0 0; }
.verdict { padding: 0.8rem 1rem; border-left: 5px solid; } .verdict ul { margin: 0.4rem 0 0; }
.reliable { border-color: #2e7d32; background: #edf7ee; }
.shadowing-only { border-color: #d9730d; background: #fdf3e7; }
.unreliable { border-color: #c62828; background: #fdecec; }
"""


def figure_of(answer: Sweep | Spectrum) -> Figure:
    panels: list[Callable[..., Any]]
    if isinstance(answer, Sweep):
        panels = [partial(plots.sweep, objective=objective) for objective in answer.mean]
    else:
        panels = [plots.spectrum, *[plots.angles] * (answer.angles is not None)]
    figure = Figure((_SIZE[0] * len(panels), _SIZE[1]), dpi=150, layout="constrained")
    for ax, draw in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        draw(answer, ax)
    return figure


def _image(draw: Callable[..., Any], shown: Any, *names: str) -> str:
    figure, picture = Figure(_SIZE, dpi=150, layout="constrained"), io.BytesIO()
    title = draw(shown, figure.add_subplot(), *names).get_title()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the alternative text still has the name
        figure.savefig(picture, format="png")
    data = base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{escape(title)}" src="data:image/png;base64,{data}">'


def _section(title: str, guide: str, images: list[str]) -> str:
    return f"<h2>{title}</h2><p>{guide}</p>{''.join(images)}" if images else ""


def _is_steady(result: Result) -> bool:
    """Whether every objective stands still along the fast response's orbit."""
    late = [series.objectives[len(series.objectives) // 2 :] for series in result.series]
    return result.settings["unstable_dim"] == 0 and all(
        own.size and (np.ptp(own, axis=0) <= 1e-6 * np.abs(own).max(axis=0) + 1e-100).all()
        for own in late
    )


def _solution(result: Result, state: Mapping[str, Array], is_steady: bool) -> str:
    numbers, arrays = [], []
    for name, array in state.items():
        if array.size > 1 and np.ptp(array) <= 1e-9 * np.abs(array).max():
            numbers.append([name, f"{array.mean():.6g} everywhere"])
        elif array.size <= _MOST_LISTED:
            numbers.append([name, ", ".join(f"{value:.6g}" for value in array.flat)])
        else:
            arrays.append((array, name))
    is_moving = bool(result.series and result.series[0].objectives.size) and not is_steady
    objectives = result.series[0].settings["objectives"] if is_moving else []
    return _section(
        "The solution",
        "This is the last state that was kept at these parameters. " * bool(state)
        + "The curves against the step show how the objectives move. " * is_moving
        + "Check that it is the motion you meant to study, with no symmetry that it should lack.",
        [html_table([["field", "value"], *numbers[:_MOST_PICTURES]])] * bool(numbers)
        + [_image(plots.field, *pair) for pair in arrays[:_MOST_PICTURES]]
        + [_image(plots.history, result, name) for name in objectives[:4]],
    )


def _arrays(result: Result) -> str:
    pictures: list[str] = []
    for pair, estimate in result.derivative.items():
        if np.ndim(estimate.value) and len(pictures) < 2 * _MOST_PICTURES:
            pictures.append(_image(plots.profile, result, *pair))
            if np.squeeze(estimate.value).ndim > 1:
                pictures.append(_image(partial(plots.profile, errors=True), result, *pair))
    guide = (
        "Each shows how an average responds to a change in one entry of a parameter. Around a "
        "curve is a band of two standard errors, and beside a map is a map of its standard error."
    )
    doubt = " These are not reliable: the warning says why." * (result.verdict != RELIABLE)
    return _section("Derivatives that are arrays", guide + doubt, pictures)


def _differences(result: Result) -> str:
    numbers = {pair: d.value for pair, d in result.derivative.items() if not np.ndim(d.value)}
    pairs = [pair for pair, value in numbers.items() if np.isfinite(value) and result.averages]
    guide = (
        "The points lie on a smooth curve, so its slope at the dashed line is the derivative."
        if result.verdict == RELIABLE
        else "The run could not vouch for a smooth curve through them; the warning says why."
    )
    return _section(
        "The averages",
        "Each point is a long-time average, with two standard errors. The range is shaded, and the "
        f"dashed line is the parameter's own value. {guide}",
        [_image(plots.averages, result, *pair) for pair in pairs[:_MOST_PICTURES]],
    )


def _fast_response(result: Result) -> list[str]:
    has_trace = bool(result.shadowing) and all(series.trace.size for series in result.series)
    holds = result.verdict == RELIABLE and not result.averages
    has_curve = has_trace and holds and not result.series[0].settings["has_psi"]
    about = result.series[0].settings if result.shadowing else {"objectives": [], "wrt": []}
    # Of an array, an adjoint has series along a few directions, of which the first is uniform.
    shown = [*result.settings["wrt"], *(labels[0] for labels in about.get("samples", {}).values())]
    objectives = [o for o in result.mean if o in about["objectives"]]
    names = [n for n in dict.fromkeys(shown) if n in about["wrt"]]
    pairs = list(product(objectives, names))[:_MOST_PICTURES]
    convergence = [plots.running_estimate, *[plots.window_curve] * has_curve]
    directions = objectives if about.get("mode") == "adjoint" else names
    settling = "Bands are two standard errors. The estimate settles inside a narrowing band"
    settling += ", and the unstable part levels off before the dashed window." if has_curve else "."
    if about.get("samples"):
        settling += ' For an array, "uniform" is the response to the same shift in every entry.'
    ends = " The grey ends are left out of the averages." * any(
        result.settings.get("discarded", ())
    )
    seen = ", and here they do" if holds else "; spikes far above the rest mean that it fails"
    return [
        _section(
            "Convergence" if holds else "The shadowing part",
            settling
            if holds
            else "This is only one part of the fast response. Its band is two standard errors, and "
            "does not include its bias.",
            [_image(draw, result, *pair) for pair in pairs for draw in convergence],
        ),
        _section(
            "Along the orbit",
            "The shadowing direction is the offset to a nearby orbit of the changed system, and "
            "the trace is the change in how fast orbits separate. The fast response needs both "
            f"to stay bounded{seen}.{ends}",
            [_image(plots.shadowing_length, result, name) for name in directions[:_MOST_PICTURES]]
            + [_image(plots.trace, result, name) for name in names[: _MOST_PICTURES * has_trace]],
        ),
    ]


def page(result: Result, state: Mapping[str, Array]) -> str:
    """`state` has the final state's fields, if there is one."""
    title = f"Linear response of {escape(name_in(result.settings))}"
    values = parameters_text(result.settings["parameters"])
    discarded = given_up(document := result.to_dict(brief=True))
    is_steady = _is_steady(result)
    sections = [
        _solution(result, state, is_steady),
        _arrays(result),
        _differences(result),
        _section(
            "The fast response, which was given up",
            "It was tried first. Nothing from here on enters the derivatives or the verdict.",
            [html_table([["", "what it showed"], *discarded])] * bool(discarded),
        ),
        *([] if is_steady else _fast_response(result)),
        _section(
            "Lyapunov exponents",
            "Each is the rate at which one direction grows, with a bar of two standard errors. "
            "Those above the line at zero are unstable.",
            [_image(plots.spectrum, result)] if len(result.lyapunov) else [],
        ),
        _section(
            "Cost",
            "Operators are the solver's steps and derivatives. TSQR, projection and the small "
            "problem are the fast response's algebra. Other holds the set-up and the statistics.",
            [_image(plots.timing, result)] if result.timing else [],
        ),
    ]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>"
        f"<p>At {escape(values)}. Errors are one standard error.</p>\n"
        f"{result_html(document)}\n"
        + "\n".join(sections)
        + f"\n<p>Made by sparsefr {__version__}.</p></body></html>\n"
    )
