"""A path's guesses, and the compressed loss of a tall Lasso, change none of its answers."""

import jax
import numpy as np
import pytest
from scipy.special import expit

import osop_jax as osop

RNG = np.random.default_rng(0)
A = RNG.normal(size=(80, 10)) + 2
A[:, 1] = A[:, 2] + A[:, 3]
A[:, 4] = 0
TRUTH = RNG.normal(size=10)
B = A @ TRUTH + RNG.normal(size=80)
WEIGHTS = np.arange(80) % 3.0
FALLING = np.geomspace(300, 0.3, 60)


def weighted_path(b, taus):
    return osop.lasso_path(A, b, taus, fit_intercept=True, sample_weight=WEIGHTS)


def assert_optimal(path, taus, slopes, slack=1e-5):
    gradient, taus = slopes @ A, taus[:, None]
    error = np.where(path.x == 0, abs(gradient) - taus, abs(gradient + taus * np.sign(path.x)))
    assert path.success.all()
    assert np.all(error <= slack * taus)


@pytest.mark.parametrize("taus", [FALLING, FALLING[::-1], RNG.choice(FALLING, 60)])
def test_a_tall_lasso_in_any_order(taus):
    path = weighted_path(B, taus)
    misfits = path.x @ A.T + path.intercept[:, None] - B
    assert_optimal(path, taus, WEIGHTS * misfits)
    values = misfits**2 @ WEIGHTS / 2 + taus * np.abs(path.x).sum(axis=1)
    np.testing.assert_allclose(path.value, values, rtol=1e-9)
    np.testing.assert_allclose(misfits @ WEIGHTS, 0, atol=1e-6)


def test_between_two_kinks_the_guess_is_the_solution():
    assert np.mean(weighted_path(B, FALLING).iterations == 0) > 0.5


@pytest.mark.parametrize(
    "run", [weighted_path, pytest.param(jax.jit(weighted_path), marks=pytest.mark.full)]
)
def test_a_fit_too_close_for_a_gram_matrix_is_made_on_the_data(run):
    b, taus = A @ TRUTH + 1e3, FALLING * 1e-4
    path = run(b, taus)
    misfits = path.x @ A.T + path.intercept[:, None] - b
    assert_optimal(path, taus, WEIGHTS * misfits, slack=1e-3)
    values = misfits**2 @ WEIGHTS / 2 + taus * np.abs(path.x).sum(axis=1)
    np.testing.assert_allclose(path.value, values, rtol=1e-7)


def test_a_bad_point_spoils_no_other():
    taus = FALLING.copy()
    taus[20] = np.nan
    with pytest.warns(osop.SolveWarning, match="1 of 60 points"):
        path = weighted_path(B, taus)
    assert path.status[20] == osop.Status.INVALID_DATA
    np.testing.assert_allclose(path.value[21:], weighted_path(B, FALLING).value[21:], rtol=1e-6)


def test_a_logistic_path():
    labels, taus = np.sign(B - np.median(B)), FALLING / 1000
    path = osop.logistic_path(A, labels, taus)
    assert_optimal(path, taus, -labels * expit(-labels * (path.x @ A.T)) / 80, slack=1e-4)
