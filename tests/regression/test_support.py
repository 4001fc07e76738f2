"""Derivatives of regressions whose support is hard to tell, against the closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

import osop_jax as osop
from osop_jax.regression import support
from tests.compiling import quick_jit

SIZE = 5


def planted(seed, least, shape=(30, 12), correlation=0.0):
    """A Lasso with τ = 1 whose least coefficient and least margin are `least`, and `∂Σx/∂b`."""
    rng = np.random.default_rng(seed)
    m, n = shape
    A = (rng.normal(size=shape) + correlation * rng.normal(size=(m, 1))) / np.sqrt(m)
    x = np.zeros(n)
    x[:SIZE] = rng.choice([-1, 1], SIZE) * np.r_[least, rng.uniform(0.5, 2, SIZE - 1)]
    pull = np.r_[np.sign(x[:SIZE]), 1 - least, rng.uniform(-0.9, 0.9, n - SIZE - 1)]
    residual = 3 * rng.normal(size=m) / np.sqrt(m)
    A += np.outer(residual, pull - A.T @ residual) / (residual @ residual)
    inside = A[:, int(least == 0) : SIZE]
    return A, A @ x + residual, np.linalg.pinv(inside).sum(0)


def gradients(solve):
    def total(b, A, tol):
        fit = solve(A, b, tol)
        return jnp.sum(fit.x), fit.degenerate

    return quick_jit(jax.grad(total, has_aux=True))


def outcomes(gradient, dtype, tol, least, **options):
    """For each planted problem, whether the gradient is right and whether it is flagged."""
    results = []
    for seed in range(40):
        A, b, expected = planted(seed, least, correlation=3.0 * (seed % 2), **options)
        found, degenerate = gradient(b.astype(dtype), A.astype(dtype), dtype(tol))
        error = np.abs(found - expected).max() / np.abs(expected).max()
        results.append((error < np.finfo(dtype).eps ** 0.4, bool(degenerate)))
    return np.array(results).T


@pytest.mark.full
@pytest.mark.parametrize(("dtype", "tight"), [(np.float64, 1e-6), (np.float32, 1e-5)])
def test_the_support_is_corrected_and_a_tie_stays_at_zero(dtype, tight):
    gradient = gradients(
        lambda A, b, tol: osop.solve_lasso(A, b, 1.0, tol=tol, working_dtype=dtype)
    )
    for tol in (tight, 1e-2, 0.3):
        for least in (1e-1, 1e-2, 1e-3, 1e-4):
            right, _ = outcomes(gradient, dtype, tol, least)
            assert right.all(), (tol, least)
        right, flagged = outcomes(gradient, dtype, tol, 0)
        # Rounding the data to float32 can break a tie by more than the rule allows for.
        assert flagged.all() and (~right).sum() <= 2 * (dtype == np.float32), tol
    assert not outcomes(gradient, dtype, tight, 1e-1)[1].any()


def test_a_rough_method_on_wide_data_with_more_coefficients_than_rows():
    gradient = gradients(lambda A, b, tol: osop.solve_lasso(A, b, 1.0, tol=tol, method="fbs"))
    for tol in (1e-2, 0.5):
        assert outcomes(gradient, np.float64, tol, 1e-4, shape=(8, 40))[0].all()


def test_each_point_of_a_rough_logistic_path():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(60, 10)) + rng.normal(size=(60, 1))
    labels = np.sign(A @ rng.normal(size=10) + rng.normal(size=60))

    @quick_jit
    def path(taus, tol):
        return jax.jvp(lambda t: osop.logistic_path(A, labels, t, tol=tol).x, (taus,), (taus,))

    taus = np.geomspace(0.2, 0.003, 25)
    exact = np.asarray(path(taus, 1e-13)[0])
    rough, slopes = path(taus, 0.2)
    assert np.any((rough != 0) != (exact != 0))
    for tau, x, slope in zip(taus, exact, np.asarray(slopes), strict=True):
        inside, p = A[:, x != 0], expit(A @ x)
        hessian = inside.T * (p * (1 - p) / 60) @ inside
        expected = -tau * np.linalg.solve(hessian, np.sign(x[x != 0]))
        np.testing.assert_allclose(slope[x != 0], expected, rtol=1e-5, atol=1e-7)
        assert not slope[x == 0].any()


def test_a_correction_that_does_not_settle_gives_nan(monkeypatch):
    monkeypatch.setattr(support, "_MAX_ROUNDS", 1)
    A, b, _ = planted(0, 0.1, shape=(9, 7), correlation=3.0)
    gradient = gradients(lambda A, b, tol: osop.solve_lasso(A, b, 1.0, tol=tol, method="fbs"))
    assert np.isfinite(gradient(b, A, 1e-8)[0]).all()
    assert np.isnan(gradient(b, A, 1e3)[0]).all()
