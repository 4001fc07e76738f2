"""The multifrontal factorisation against NumPy, and the cache's choice of it."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import osop_jax as osop
from osop_jax.linalg.solvers import clear_factor_cache, multifrontal
from osop_jax.linalg.solvers.cache import FACTORS, FactorCache


@pytest.fixture
def small_fronts(monkeypatch):
    """Fronts for every matrix, and so small that a little one has many, of several panels."""
    monkeypatch.setattr(multifrontal, "_LEAST_GAIN", 0)
    monkeypatch.setattr(multifrontal, "_LEAST_OPERATIONS", 0)
    monkeypatch.setattr(multifrontal, "_LEAST_OPERATIONS_PER_ENTRY", 0)
    monkeypatch.setattr(multifrontal, "_FRONT", 30)
    monkeypatch.setattr(multifrontal, "_PANEL", 5)
    monkeypatch.setattr(multifrontal, "_STRIP", 3)
    clear_factor_cache()
    yield
    clear_factor_cache()


def as_matrix(K):
    entries = sp.coo_array(K)
    return np.stack([entries.row, entries.col]), entries.data, np.zeros(K.shape[0])


def solved(cache, K, b):
    matrix = as_matrix(K)
    return cache.solve(cache.factor(matrix), lambda: matrix, b)


def plans(cache):
    return [pattern.plan for pattern in cache._patterns.values()]


def quasi_definite(rng, n, m, density):
    root = sp.random_array((n, n), density=density / 2, rng=rng)
    A = sp.random_array((m, n), density=density, rng=rng)
    top = root @ root.T + sp.diags_array(rng.uniform(0.1, 1, n))
    return sp.block_array([[top, A.T], [A, -sp.diags_array(rng.uniform(0.1, 1, m))]]).toarray()


@pytest.mark.parametrize("seed", range(12))
def test_quasi_definite_systems_at_bad_scales(small_fronts, seed):
    rng = np.random.default_rng(seed)
    K = quasi_definite(rng, rng.integers(30, 70), rng.integers(1, 50), rng.uniform(0.01, 0.1))
    units = 10 ** rng.uniform(-8, 8, len(K))
    b = rng.normal(size=len(K))
    cache = FactorCache()
    x = solved(cache, units[:, None] * K * units, units * b)
    assert len(plans(cache)[0].fronts) > 3
    assert_allclose(units * x, np.linalg.solve(K, b), atol=1e-10)


@pytest.mark.parametrize("shift", [-1.5, -1e-6, 1e-6])
def test_pivots_may_change_sign_anywhere(small_fronts, shift):
    rng = np.random.default_rng(0)
    K = quasi_definite(rng, 60, 1, 0.1)[:60, :60]
    K += (shift - np.linalg.eigvalsh(K)[0]) * np.eye(60)
    b = rng.normal(size=60)
    cache = FactorCache()
    assert cache.is_definite(as_matrix(K)) == (shift > 0)
    assert_allclose(K @ solved(cache, K, b), b, atol=1e-7)


def test_a_zero_pivot_is_shifted_and_leaves_the_plan_whole(small_fronts):
    rng = np.random.default_rng(1)
    K = quasi_definite(rng, 40, 20, 0.1)
    indices, values, diagonal = as_matrix(K)
    b = rng.normal(size=60)
    cache = FactorCache()
    zero = indices, 0 * values, diagonal
    assert not cache.is_definite(zero)
    assert np.isfinite(cache.solve(cache.factor(zero), lambda: zero, b)).all()
    assert_allclose(solved(cache, K, b), np.linalg.solve(K, b), atol=1e-10)
    assert len(plans(cache)) == 1


def test_nan_reaches_the_solution(small_fronts):
    K = quasi_definite(np.random.default_rng(2), 40, 20, 0.1)
    K[7, 7] = np.nan
    cache = FactorCache()
    assert np.isnan(solved(cache, K, np.ones(60))).any()
    assert not cache.is_definite(as_matrix(K))


def test_an_answer_does_not_depend_on_what_the_cache_held(small_fronts):
    K = quasi_definite(np.random.default_rng(3), 40, 20, 0.1)
    b = np.ones(60)
    cache = FactorCache()
    first = solved(cache, K, b)
    solved(cache, 3 * K, b)
    assert_array_equal(solved(cache, K, b), first)


def test_only_a_matrix_with_much_fill_gets_fronts():
    rng = np.random.default_rng(4)
    band = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(2000, 2000))
    scattered = sp.random_array((2000, 2000), density=0.003, rng=rng)
    cache = FactorCache()
    for K in band, scattered + scattered.T + 20 * sp.eye_array(2000):
        assert_allclose(K @ solved(cache, K, np.ones(2000)), 1)
    assert [plan is not None for plan in plans(cache)] == [False, True]
    assert cache.bytes > 8 * plans(cache)[1].entries


def test_a_degenerate_qp_is_solved_by_fronts(small_fronts):
    """Each row comes twice, so rounding decides the signs of some pivots."""
    rng = np.random.default_rng(5)
    A = sp.random_array((25, 60), density=0.1, rng=rng) + sp.eye_array(25, 60)
    A = sp.vstack([A, A], format="csr")
    x = np.maximum(rng.normal(size=60), 0)
    q = -x - A.T @ rng.normal(size=50) + (x == 0)
    found = osop.solve_qp(sp.eye_array(60), q, A, A @ x, A @ x, lb=0.0, linear_solver="sparse")
    assert any(plans(FACTORS))
    assert_allclose(found.x, x, atol=1e-7)
