"""The pictures of a result's page, whose words are in templates/report.html.

The page is self-contained. It needs no display, and loads nothing.
"""

import base64
import io
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from sparsefr import plots
from sparsefr.arrays import Array
from sparsefr.estimators.differences.sweep import Sweep
from sparsefr.estimators.lyapunov.spectrum import Spectrum
from sparsefr.estimators.result import Result
from sparsefr.presenting.mesh import Mesh, Placed
from sparsefr.statistics.findings import RELIABLE
from sparsefr.statistics.summary import DIFFERENCES
from sparsefr.statistics.text import given_up, parameters_text, result_html
from sparsefr.version import __version__

_SIZE = (5.0, 3.3)
_MOST_PICTURES = 12  # pairs of an objective and a parameter, in each section
_MOST_COMPONENTS = 3  # of a field, that are drawn on a mesh
_MOST_LISTED = 4  # entries of a field that is written out, and not drawn


class _Picture(NamedTuple):
    title: str
    data: str  # a PNG in base 64


class _FastResponse(NamedTuple):
    convergence: list[_Picture]
    along_orbit: list[_Picture]
    holds: bool
    has_curve: bool  # of the unstable part against the window
    has_arrays: bool
    has_grey_ends: bool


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


def _picture(draw: Callable[..., Any], shown: Any, *names: str) -> _Picture:
    figure, picture = Figure(_SIZE, dpi=150, layout="constrained"), io.BytesIO()
    title = draw(shown, figure.add_subplot(), *names).get_title()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the alternative text still has the name
        figure.savefig(picture, format="png")
    return _Picture(title, base64.b64encode(picture.getvalue()).decode())


def _is_steady(result: Result) -> bool:
    """Whether every objective stands still along the fast response's orbit."""
    late = [series.objectives[len(series.objectives) // 2 :] for series in result.series]
    is_chaotic = result.about.fast is not None and result.about.fast.unstable_dim > 0
    return not is_chaotic and all(
        own.size and (np.ptp(own, axis=0) <= 1e-6 * np.abs(own).max(axis=0) + 1e-100).all()
        for own in late
    )


def _on_mesh(mesh: Mesh | None, name: str, array: Array, **colours: Any) -> list[_Picture]:
    """A picture for each component, or none if it does not lie on the mesh."""

    def draw(field: Placed, ax: Any) -> Any:
        assert mesh is not None
        return plots.titled(ax, field.name + mesh.draw(field, ax, **colours))

    fields = [
        field._replace(name=field.name + f" [{i}]" * (field.values.ndim > 1), values=values)
        for field in (mesh.placed(name, array) if mesh else ())
        for i, values in enumerate(np.atleast_2d(field.values.T))
    ]
    return [_picture(draw, field) for field in fields[:_MOST_COMPONENTS]]


def _state(state: Mapping[str, Array], mesh: Mesh | None) -> tuple[list[list[str]], list[_Picture]]:
    """The fields that can be written out, and pictures of the others."""
    numbers, arrays = [], []
    for name, array in state.items():
        if array.size > 1 and np.ptp(array) <= 1e-9 * np.abs(array).max():
            numbers.append([name, f"{array.mean():.6g} everywhere"])
        elif array.size <= _MOST_LISTED:
            numbers.append([name, ", ".join(f"{value:.6g}" for value in array.flat)])
        else:
            arrays.append((array, name))
    pictures = []
    for array, name in arrays[:_MOST_PICTURES]:
        pictures += _on_mesh(mesh, name, array) or [_picture(plots.field, array, name)]
    return numbers[:_MOST_PICTURES], pictures


def _histories(result: Result) -> list[_Picture]:
    if not (result.series and result.series[0].objectives.size):
        return []
    return [_picture(plots.history, result, name) for name in result.series[0].about.objectives[:4]]


def _arrays(result: Result, mesh: Mesh | None) -> list[_Picture]:
    pictures: list[_Picture] = []
    for pair, estimate in result.derivative.items():
        if not np.ndim(estimate.value) or len(pictures) >= 2 * _MOST_PICTURES:
            continue
        title, limit = (
            "d {} / d {}".format(*pair),
            np.nanmax(np.abs(estimate.value), initial=1e-300),
        )
        if maps := _on_mesh(mesh, title, estimate.value, cmap="RdBu_r", clim=(-limit, limit)):
            grey = {"cmap": "Greys", "clim": (0, None)}
            errors = _on_mesh(mesh, f"The error of {title}", estimate.error, **grey)
            pictures += chain(*zip(maps, errors, strict=True))
        else:
            pictures.append(_picture(plots.profile, result, *pair))
            if np.squeeze(estimate.value).ndim > 1:
                pictures.append(_picture(partial(plots.profile, errors=True), result, *pair))
    return pictures


def _averages(result: Result) -> list[_Picture]:
    if result.about.method != DIFFERENCES:
        return []
    numbers = {pair: d.value for pair, d in result.derivative.items() if not np.ndim(d.value)}
    pairs = [pair for pair, value in numbers.items() if np.isfinite(value)]
    return [_picture(plots.averages, result, *pair) for pair in pairs[:_MOST_PICTURES]]


def _fast_response(result: Result) -> _FastResponse | None:
    if not (result.shadowing and result.about.fast):
        return None
    about = result.series[0].about
    has_trace = all(series.trace.size for series in result.series)
    holds = result.verdict == RELIABLE and not result.averages
    has_curve = has_trace and holds and not about.has_psi
    # Of an array, an adjoint has series along a few directions, of which the first is uniform.
    shown = [*result.about.wrt, *(labels[0] for labels in about.samples.values())]
    names = [name for name in dict.fromkeys(shown) if name in about.wrt]
    objectives = [name for name in result.mean if name in about.objectives]

    convergence = []
    for pair in list(product(objectives, names))[:_MOST_PICTURES]:
        convergence.append(_picture(plots.running_estimate, result, *pair))
        if has_curve:
            convergence.append(_picture(plots.window_curve, result, *pair))
    directions = objectives if about.mode == "adjoint" else names
    along = [_picture(plots.shadowing_length, result, n) for n in directions[:_MOST_PICTURES]]
    if has_trace:
        along += [_picture(plots.trace, result, name) for name in names[:_MOST_PICTURES]]
    has_grey_ends = any(result.about.fast.discarded)
    return _FastResponse(convergence, along, holds, has_curve, bool(about.samples), has_grey_ends)


def page(result: Result, state: Mapping[str, Array], mesh: Mesh | None = None) -> str:
    """`state` has the final state's fields, if there is one."""
    document, about, is_steady = result.to_dict(brief=True), result.about, _is_steady(result)
    numbers, fields = _state(state, mesh)
    return result_html(
        document,
        about,
        "report.html",
        name=about.name,
        parameters=parameters_text(about.parameters),
        numbers=numbers,
        fields=fields,
        histories=[] if is_steady else _histories(result),
        arrays=_arrays(result, mesh),
        averages=_averages(result),
        given_up=given_up(document, about),
        fast=None if is_steady else _fast_response(result),
        spectrum=[_picture(plots.spectrum, result)] if len(result.lyapunov) else [],
        cost=[_picture(plots.timing, result)] if result.timing else [],
        version=__version__,
    )
