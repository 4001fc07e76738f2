"""Columns far from centred, whose Gram matrix has one dominant eigenvalue."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LassoLars

import osop_jax as osop
from osop_jax.regression.model import PenaltyChange, WithSquare


def uncentred(m, n, mean):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(m, n)) + mean * rng.choice([-1, 1], n)
    b = A @ (rng.normal(size=n) * (rng.random(n) < 0.3))
    return A, b - b.mean() + rng.normal(size=m)


@pytest.mark.full
@pytest.mark.parametrize("shape", [(200, 8), (300, 100), (40, 200)])
@pytest.mark.parametrize("mean", [10, 1000])
def test_lasso_matches_the_homotopy(shape, mean):
    A, b = uncentred(*shape, mean)
    tau = 0.1 * np.abs((A - A.mean(0)).T @ b).max()
    x = LassoLars(alpha=tau / len(b), fit_intercept=False).fit(A, b).coef_
    solution = osop.solve_lasso(A, b, tau, max_iter=2000)
    assert solution.success
    least = ((A @ x - b) ** 2).sum() / 2 + tau * np.abs(x).sum()
    np.testing.assert_allclose(solution.value, least, rtol=1e-6)


@pytest.mark.parametrize("mean", [10, 1000])
def test_logistic_meets_the_optimality_condition(mean):
    A, b = uncentred(300, 100, mean)
    labels, tau = np.sign(b), 0.02
    solution = osop.solve_logistic(A, labels, tau, max_iter=2000)
    assert solution.success
    x = np.asarray(solution.x)
    slope = A.T @ (labels * expit(-labels * (A @ x))) / len(b)
    assert np.abs(slope).max() <= tau * (1 + 1e-4)
    np.testing.assert_allclose(slope[x != 0], tau * np.sign(x[x != 0]), rtol=1e-3)


@pytest.mark.parametrize("gamma", [1e-2, 1.0, 1e3])
def test_prox_with_a_square_is_optimal(gamma):
    origin, tau, u, v = np.random.default_rng(1).normal(size=(4, 300, 12))
    origin, tau = origin * (np.abs(origin) > 0.7), np.maximum(tau + 1, 0)
    v = v * (1 + gamma)

    def prox(origin, tau, u, v):
        return WithSquare(PenaltyChange(origin, tau), u).prox(v, gamma)

    d = np.asarray(jax.vmap(prox)(*map(jnp.asarray, (origin, tau, u, v))))
    subgradient = (v - d) / gamma - u * (u * d).sum(1, keepdims=True)
    sign = np.sign(origin + d)
    nearest = np.where(sign == 0, np.clip(subgradient, -tau, tau), tau * sign)
    assert set(sign.ravel()) == {-1, 0, 1}
    np.testing.assert_allclose(subgradient, nearest, atol=1e-9)
