"""Wide data at a small τ, where the support nears the number of rows."""

import numpy as np
import pytest
from sklearn.linear_model import LassoLars

import osop_jax as osop

ROWS, COLUMNS = 60, 600


def with_targets(A, fraction=1e-3):
    rng = np.random.default_rng(1)
    z = A[:, rng.choice(A.shape[1], 10)] @ rng.normal(size=10)
    b = (z - z.mean()) / z.std() + 0.3 * rng.normal(size=len(A)) + 1
    return A, b, fraction * np.abs(A.T @ b).max()


def noise(m=ROWS, n=COLUMNS):
    return np.random.default_rng(0).normal(size=(m, n))


def least(A, b, tau):
    """The optimal value, by the homotopy."""
    x = LassoLars(alpha=tau / len(b), fit_intercept=False, max_iter=5000).fit(A, b).coef_
    return ((A @ x - b) ** 2).sum() / 2 + tau * np.abs(x).sum()


@pytest.mark.parametrize("factors", [(1, 1), (1, -1, 1), (1, 2, -0.5, 2, 1, -2)])
def test_repeated_columns_do_not_crowd_the_working_set(factors):
    distinct, b, tau = with_targets(noise(n=COLUMNS // len(factors)))
    A = np.hstack([factor * distinct for factor in factors])
    solution = osop.solve_lasso(A, b, tau, max_iter=10_000)
    assert solution.success
    expected = least(max(map(abs, factors)) * distinct, b, tau)
    np.testing.assert_allclose(solution.value, expected, rtol=1e-6)


@pytest.mark.parametrize("distance", [1e-3, 1e-6])
def test_the_better_of_two_near_twins_is_found(distance):
    both = noise()
    A = np.tile(both[:, : COLUMNS // 2], 2) + distance * both[:, ::-1]
    A, b, tau = with_targets(A, 0.05)
    solution = osop.solve_lasso(A, b, tau, tol=1e-8)
    assert solution.success
    assert np.abs(A.T @ (A @ solution.x - b)).max() <= tau * (1 + 1e-7)


def test_a_chain_of_correlated_columns():
    A = noise()
    for j in range(1, COLUMNS):
        A[:, j] = 0.99 * A[:, j - 1] + 0.14 * A[:, j]
    A, b, tau = with_targets(A)
    solution = osop.solve_lasso(A, b, tau, max_iter=10_000)
    assert solution.success
    np.testing.assert_allclose(solution.value, least(A, b, tau), rtol=1e-6)


@pytest.mark.full
def test_a_common_factor_with_a_support_past_the_working_set():
    A, b, tau = with_targets(0.2 * noise(200, 500) + noise(200, 1), 5e-4)
    solution = osop.solve_lasso(A, b, tau, max_iter=5000)
    assert solution.success
    assert np.count_nonzero(solution.x) > np.sqrt(A.size / 4)
    np.testing.assert_allclose(solution.value, least(A, b, tau), rtol=1e-6)


@pytest.mark.full
@pytest.mark.parametrize("tiny", [1e-6, 1e-300])
def test_one_tiny_penalty_does_not_hold_the_others_back(tiny):
    A, b, tau = with_targets(noise(), 0.05)
    taus = np.r_[0, np.full(COLUMNS - 1, tau)]
    free = osop.solve_lasso(A, b, taus)
    taus[0] = tiny
    np.testing.assert_allclose(osop.solve_lasso(A, b, taus).value, free.value, rtol=1e-5)
