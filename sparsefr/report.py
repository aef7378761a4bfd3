"""One self-contained HTML page about a result. It needs no display, and loads nothing."""

import base64
import io
import warnings
from collections.abc import Callable
from html import escape
from typing import Any

from matplotlib.figure import Figure

from sparsefr import plots
from sparsefr.presentation import result_html
from sparsefr.result import Result
from sparsefr.statistics.sweep import Sweep
from sparsefr.version import __version__

_SIZE = (5.0, 3.3)
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 66rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; } h2 { font-size: 1.15rem; margin: 2rem 0 0; }
p { color: #555; margin: 0.3rem 0; }
table { border-collapse: collapse; margin: 1.2rem 0; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: 0.25rem 1.6rem 0.25rem 0; border-bottom: 1px solid #ddd; }
img { width: 31rem; max-width: 100%; margin: 0.5rem 1rem 0 0; }
.verdict { padding: 0.8rem 1rem; border-left: 5px solid; } .verdict ul { margin: 0.4rem 0 0; }
.reliable { border-color: #2e7d32; background: #edf7ee; }
.shadowing-only { border-color: #d9730d; background: #fdf3e7; }
.unreliable { border-color: #c62828; background: #fdecec; }
"""


def sweep_figure(sweep: Sweep) -> Figure:
    figure = Figure((_SIZE[0] * len(sweep.mean), _SIZE[1]), dpi=150, layout="constrained")
    for ax, objective in zip(
        figure.subplots(1, len(sweep.mean), squeeze=False)[0], sweep.mean, strict=True
    ):
        plots.sweep(sweep, ax, objective)
    return figure


def _image(draw: Callable[..., Any], result: Result, *names: str) -> str:
    figure, picture = Figure(_SIZE, dpi=150, layout="constrained"), io.BytesIO()
    title = draw(result, figure.add_subplot(), *names).get_title()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the alternative text still has the name
        figure.savefig(picture, format="png")
    data = base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{escape(title)}" src="data:image/png;base64,{data}">'


def _section(title: str, guide: str, images: list[str]) -> str:
    return f"<h2>{title}</h2><p>{guide}</p>{''.join(images)}" if images else ""


def page(result: Result) -> str:
    has_trace = bool(result.shadowing) and all(series.trace.size for series in result.series)
    has_curve = has_trace and not result.series[0].settings["has_psi"]
    convergence = [plots.running_estimate, *[plots.window_curve] * has_curve]
    along: list[Any] = [plots.shadowing_length, *[plots.trace] * has_trace]
    parameters = result.settings["wrt"] if result.shadowing else []
    overall = [
        *[plots.spectrum] * (len(result.lyapunov) > 0),
        *[plots.timing] * bool(result.timing),
    ]
    title = f"Linear response of {escape(result.settings['system'])}"
    values = ", ".join(
        f"{name} = {value:g}" for name, value in result.settings["parameters"].items()
    )
    sections = [
        _section(
            "Convergence",
            "Bands are two standard errors. A running estimate should settle inside a narrowing "
            "band, and the unstable part (U.C.) should level off before the dashed window.",
            [_image(draw, result, *pair) for pair in result.shadowing for draw in convergence],
        ),
        _section(
            "Along the orbit",
            "In a hyperbolic system the shadowing direction v and the trace U stay bounded. Spikes "
            "far above the rest mean that their averages do not converge. Grey ends are discarded.",
            [_image(draw, result, name) for name in parameters for draw in along],
        ),
        _section(
            "Spectrum and cost",
            "The method needs the exponents to stay clear of zero.",
            [_image(draw, result) for draw in overall],
        ),
    ]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>"
        f"<p>At {escape(values)}. Errors are one standard error.</p>\n"
        f"{result_html(result.to_dict())}\n"
        + "\n".join(sections)
        + f"\n<p>Made by sparsefr {__version__}.</p></body></html>\n"
    )
