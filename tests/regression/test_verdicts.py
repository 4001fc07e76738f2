"""Regressions on which a small gradient does not mean a solution."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental.sparse import BCOO
from scipy.special import entr, expit

import osop_jax as osop
from osop_jax.backend.compile import compiled
from osop_jax.linalg import as_operator
from osop_jax.linalg.gram import anchored, anchors, may_need_anchors

pytestmark = [pytest.mark.full, pytest.mark.filterwarnings("ignore::osop_jax.SolveWarning")]


def near_twins(seed, distance, dtype):
    """A Lasso whose first two columns nearly agree and have no penalty, and its least value."""
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(40, 6)), rng.normal(size=40)
    A[:, 1] = A[:, 0] + distance * A[:, 1]
    A, b = A.astype(dtype), b.astype(dtype)
    # The last four columns have so large a penalty that they stay at zero.
    basis = np.float64(A[:, :2]) @ [[1, -1], [0, 1]]
    basis = np.linalg.qr(basis[:, : 2 if distance else 1])[0]
    least = np.sum((b - basis @ (basis.T @ b)) ** 2) / 2
    return A, b, np.array([0, 0, 99, 99, 99, 99], dtype), least


@pytest.mark.parametrize(
    ("dtype", "method", "tol", "easy", "hard"),
    [
        (np.float32, None, 1e-3, [0, 1, 1e-2], [1e-3, 1e-4, 1e-5]),
        (np.float64, None, 1e-6, [0, 1, 1e-4], [1e-6, 1e-8, 1e-10]),
        (np.float32, "fista", 1e-3, [0, 1], [1e-3, 1e-4]),
    ],
)
def test_nearly_equal_unpenalised_columns_give_the_optimum_or_no_success(
    dtype, method, tol, easy, hard
):
    for distance in easy + hard:
        for seed in range(20):
            A, b, tau, least = near_twins(seed, distance, dtype)
            fit = osop.solve_lasso(A, b, tau, method=method, max_iter=2000)
            value = np.sum((A @ np.asarray(fit.x, float) - b) ** 2) / 2
            if fit.success:
                assert value <= least * (1 + 1.1 * tol), (distance, seed)
            else:
                assert distance in hard, (distance, seed)
                assert "float64" in fit.message or "max_iter" in fit.message


def has_minimiser(A, labels, tau):
    """Whether no unpenalised direction, the intercept included, separates the classes."""
    signed = labels[:, None] * np.c_[A[:, tau == 0], np.ones(len(A))]
    found = scipy.optimize.linprog(-signed.sum(0), -signed, np.zeros(len(A)), bounds=(-1, 1))
    return found.fun > -1e-7


def classes(kind, seed):
    """Whole numbers times powers of two, so that a tie is exact in both precisions."""
    rng = np.random.default_rng(seed)
    A = rng.integers(-4, 5, (40, 4)).astype(float)
    coin = rng.choice([-1.0, 1.0], 40)
    tau = np.array([0, 0, 0.02, 0.02]) * (seed % 2)
    score = A[:, 0] - A[:, 1] + 1
    if kind == "rare feature":
        A[:, 0] = np.arange(40) == 0
    labels = {
        "separable": np.sign(score + 0.5),
        "ties on the boundary": np.where(score == 0, coin, np.sign(score)),
        "rare feature": coin,
        "one class": np.ones(40),
        "slight overlap": np.sign(score + 0.5 + 0.8 * rng.normal(size=40)),
        "noise": coin,
    }[kind]
    return A * 2.0 ** rng.integers(-6, 7, 4), labels, tau + 0.02 * (kind == "one class")


@pytest.mark.parametrize(
    ("dtype", "method"), [(np.float32, None), (np.float64, None), (np.float64, "panoc")]
)
def test_logistic_succeeds_just_when_there_is_a_minimiser(dtype, method):
    kinds = ["separable", "ties on the boundary", "rare feature", "one class", "slight overlap"]
    for kind in [*kinds, "noise"]:
        for seed in range(12):
            A, labels, tau = classes(kind, seed)
            fit = osop.solve_logistic(
                A.astype(dtype), labels, tau, fit_intercept=True, method=method, max_iter=3000
            )
            exists = has_minimiser(A, labels, tau)
            assert not (fit.success and not exists), (kind, seed)
            assert not (exists and "no minimiser" in fit.message), (kind, seed)
            if method is None:
                assert fit.success if exists else "no minimiser" in fit.message, (kind, seed)


def test_two_separable_points_have_no_minimiser():
    with pytest.warns(osop.SolveWarning, match="no minimiser"):
        assert not osop.solve_logistic([[-1], [1]], [-1, 1], 0.0).success
    assert osop.solve_logistic([[-1], [1]], [-1, 1], 1e-3).success


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
def test_a_huge_column_that_hardly_varies(form, float32):
    def fit(column, b, tau=1.0):
        A = form(np.float32([[0, 1, 2], column]).T.copy())
        return osop.solve_lasso(A, b, np.float32([1, tau]), fit_intercept=True)

    for constant, tau in [(1.7e9, 1), (-3e30, 1), (1.7e9, 0)]:
        found = fit([constant] * 3, [1, 3, 5], tau)
        assert found.success
        np.testing.assert_allclose([*found.x, found.intercept], [1.5, 0, 1.5], atol=1e-4)
    # The second column is orthogonal to the first once centred, so each has its own closed form.
    found = fit([1e5, 1e5 + 3, 1e5], [1, 6, 5])
    assert found.success
    np.testing.assert_allclose(found.x, [1.5, 5 / 6], rtol=1e-4)
    # Here the intercept is about −1.3e7, where float32 has only whole numbers.
    found = fit([1.7e9, 1.7e9 + 128, 1.7e9], [1, 4, 5])
    assert not found.success and "float64" in found.message


def test_only_a_column_with_one_entry_in_each_row_is_anchored():
    rows, cols = [0, 1, 2, 0, 0, 1, 0], [0, 0, 0, 1, 1, 1, 0]
    matrix = BCOO((np.array([7.0, 8, 9, 5, 5, 6, 0]), np.c_[rows, cols]), shape=(3, 2))
    found = compiled(lambda A: anchored(A, anchors(A)).todense())(as_operator(matrix, "A"))
    assert jax.device_get(found).tolist() == [[0, 10], [1, 6], [2, 0]]


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_large_data_is_copied_only_if_a_column_calls_for_it(form):
    A = np.random.default_rng(0).normal(size=(700, 100))
    assert not may_need_anchors(as_operator(form(A), "A"))
    A[:, 7] += 1e4
    assert may_need_anchors(as_operator(form(A), "A"))


@pytest.mark.parametrize("size", [0.0, 1.0, 1e3])
@pytest.mark.parametrize("share", [1e-4, 0.5, 0.999])
def test_the_logistic_residual_bounds_the_duality_gap_anywhere(size, share):
    rng = np.random.default_rng(3)
    A, labels, x = rng.normal(size=(40, 3)), rng.choice([-1, 1], 40), rng.normal(size=3)
    x *= size
    margins = labels * (A @ x)
    tau = share * np.abs(A.T @ (labels * expit(-margins))).max() / 40
    p = share * expit(-margins)
    value = np.logaddexp(0, -margins).mean() + tau * np.abs(x).sum()
    gap = value - np.mean(entr(p) + entr(1 - p))
    with pytest.warns(osop.SolveWarning):
        found = osop.solve_logistic(A, labels, tau, init=x, max_iter=0, tol=1e-12)
    assert gap <= found.residual * value <= 4 * gap
