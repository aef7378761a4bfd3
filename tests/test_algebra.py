import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from ranks import conditioned_block
from scipy.linalg import block_diag

from sparsefr.blocks.host import HostBlock
from sparsefr.device.choosing import default_device, load_jax
from sparsefr.estimators.fast.small_problem import damped_coefficients, shadowing_coefficients
from sparsefr.parallel.group import Group
from sparsefr.statistics.averages import average

SEEDS = st.integers(0, 2**32)


def on_host(array):
    return HostBlock(Group(), array.copy())


def on_device(array):
    load_jax("This test")
    from sparsefr.device.block import DeviceBlock

    return DeviceBlock.of(default_device(), array)


@pytest.mark.parametrize("held", [on_host, on_device])
@given(
    SEEDS,
    st.sampled_from([0, 3, 200, 9000]),
    st.integers(1, 12),
    st.floats(0, 12),
    st.floats(0, 12),
)
def test_qr_is_orthonormal_at_any_condition(held, seed, extra_rows, k, log_condition, log_grading):
    block = conditioned_block(
        np.random.default_rng(seed), k + extra_rows, k, log_condition, log_grading
    )
    R = (handle := held(block)).orthonormalize()
    Q = handle.host()
    assert np.abs(Q.T @ Q - np.eye(k)).max() < 1e-12
    assert (np.linalg.norm(Q @ R - block, axis=0) < 1e-13 * np.linalg.norm(block, axis=0)).all()
    assert (np.diagonal(R) > 0).all()
    assert not np.tril(R, -1).any()


@pytest.mark.parametrize("held", [on_host, on_device])
@pytest.mark.parametrize("m", [15, 9000])
def test_a_handle_does_what_numpy_does(held, m):
    rng = np.random.default_rng(0)
    e, r, square, pair = (rng.normal(size=s) for s in [(m, 5), (2, m, 3), (3, 3), (2, 3, 3)])
    block, stack, by_row = held(e), held(r), rng.random(m)
    np.testing.assert_allclose(block.inner(stack), e.T @ r, atol=1e-11)
    stack.multiply(square)
    stack.add_product(block, pair)
    np.testing.assert_allclose(stack.host(), r @ square + e[:, :3] @ pair, atol=1e-13)
    block.set_columns(3, block.columns(0, 2))
    block.scale_rows(by_row)
    block.scale_columns(np.arange(5.0))
    expected = e[:, [0, 1, 2, 0, 1]] * by_row[:, None] * np.arange(5)
    np.testing.assert_allclose(block.host(), expected)
    np.testing.assert_allclose(block.lengths(), np.linalg.norm(expected, axis=0))


@given(SEEDS, st.sampled_from([40, 9000]), st.integers(1, 9), st.integers(0, 3), st.floats(0, 4))
def test_the_fused_interface_matches_the_plain_one_or_declines(seed, m, u, spare, log_condition):
    rng = np.random.default_rng(seed)
    e = conditioned_block(rng, m, u + spare, log_condition, 6)
    v, r, a = rng.normal(size=(m, 2)), rng.normal(size=(2, m, u)), rng.normal(size=(u + spare, 2))
    handles = [on_host(block) for block in (e, v, r)]
    factors = [np.zeros((u + spare, u + spare)), np.zeros(a.shape), np.zeros(2)]
    factors *= handles[0].renormalize(*handles[1:], a, *factors)
    assert factors or log_condition > 0.5
    fused = [handle.host() for handle in handles] + factors
    if factors:
        R = (Q := on_host(e)).orthonormalize()
        e, r = Q.host(), r @ np.linalg.inv(R[:u, :u])
        b, along = e.T @ v, e[:, :u].T @ r
        v, r, traces = v + e @ (a - b), r - e[:, :u] @ along, along.trace(axis1=1, axis2=2)
    for found, expected in zip(fused, [e, v, r, *([R, b, traces] if factors else [])], strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-11 * max(np.abs(expected).max(), 1))


def constraints(seed, count, rates):
    rng = np.random.default_rng(seed)
    k = len(rates)
    growth = np.exp(np.sort(rates)[::-1] + 0.3 * rng.normal(size=(count, k)))
    R = growth[:, :, None] * (np.eye(k) + np.triu(rng.normal(size=(count, k, k)), 1))
    B = np.eye(count * k, (count + 1) * k, k)
    B[:, :-k] -= block_diag(*R)
    return R, rng.normal(size=(count, k, 2)), B


@given(SEEDS, st.integers(1, 40), st.lists(st.floats(-5, 5), min_size=1, max_size=6))
def test_small_problem_matches_dense_least_squares(seed, count, rates):
    R, b, B = constraints(seed, count, rates)
    dense = np.linalg.lstsq(B, b.reshape(-1, 2))[0]
    a = shadowing_coefficients(R, b)[0].reshape(-1, 2)
    np.testing.assert_allclose(a, dense, atol=1e-13 * np.linalg.cond(B) * np.abs(dense).max())


@given(SEEDS, st.integers(1, 20), st.lists(st.floats(-5, 5), min_size=1, max_size=4))
def test_relaxed_problem_matches_dense_least_squares(seed, count, rates):
    R, b, B = constraints(seed, count, rates)
    size = B.shape[1]
    right = np.vstack([b.reshape(-1, 2) / 0.3, np.zeros((size, 2))])
    dense = np.linalg.lstsq(np.vstack([B / 0.3, np.eye(size)]), right)[0]
    np.testing.assert_allclose(damped_coefficients(R, b, 0.3)[0].reshape(-1, 2), dense, atol=1e-9)


def test_small_problem_stays_bounded_over_a_long_orbit_with_stable_columns():
    rng = np.random.default_rng(0)
    R = np.exp([14, 3, -3, -14])[:, None] * (np.eye(4) + np.triu(rng.normal(size=(5000, 4, 4)), 1))
    b = np.einsum("nii->ni", np.maximum(R, 1))[:, :, None] * rng.normal(size=(5000, 4, 1))
    a = shadowing_coefficients(R, b)[0]
    assert np.abs(a).max() < 100
    assert np.abs(a[1:] - R @ a[:-1] - b).max() < 1e-14 * np.abs(R).max() * 100


def test_error_bars_allow_for_correlation():
    from scipy.signal import lfilter

    series = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(10_000, 400)), axis=0)
    means, errors = average(series)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(10 / np.sqrt(10_000), rel=0.05)
    assert 0.9 < np.mean(np.abs(means) < 2 * errors) < 0.99
