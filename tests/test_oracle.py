import numpy as np
import pytest
from oracle import fast_response

import sparsefr
from sparsefr.systems.solenoid import Solenoid

A, N, W = 60, 6, 4
INNER = slice(10, -10)


class PlainSolenoid(Solenoid):
    """Runs on the operators, so that its orbit is the oracle's to the last bit."""

    advance_segment = sparsefr.System.advance_segment


@pytest.mark.parametrize("method", ["fast-response", "covariance"])
@pytest.mark.parametrize("weighted", [False, True])
def test_each_segment_agrees_with_the_papers_pseudocode(method, weighted):
    system = PlainSolenoid(dim=6)
    if weighted:
        system.weights = np.geomspace(0.01, 30, 6)
    x = system.initial_state(np.random.default_rng(0))
    result = sparsefr.linear_response(
        system, method=method, segments=A, segment_steps=N, window=W, spinup=0, initial_state=x
    )
    along, traces = fast_response(system, x, 5, A, N, W if method == "fast-response" else None)

    (series,) = result.series
    np.testing.assert_allclose(series.sensitivity[INNER, 0, 0], along.sum(axis=1)[INNER], atol=1e-8)
    if not weighted:  # with weights, U differs by a term that cancels along the orbit
        np.testing.assert_allclose(series.trace[INNER, 0], traces[INNER], atol=1e-7)
    assert series.trace[INNER].mean() == pytest.approx(traces[INNER].mean(), abs=traces.std() / 15)
    head, tail = result.settings["discarded"]
    shadowing = result.shadowing["phi", "gamma"].value
    assert shadowing == pytest.approx(along[head:-tail].mean(), abs=1e-4)
    if method == "fast-response" and not weighted:
        unstable = result.unstable["phi", "gamma"].value
        assert unstable == pytest.approx(traces[head:-tail].mean() / N, abs=1e-4)
