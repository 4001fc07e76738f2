"""The Lasso with complex data."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import osop_jax as osop
from tests.functions.differences import check_both_modes

M, N = 12, 20
_rng = np.random.default_rng(0)
A = _rng.standard_normal((M, N)) + 1j * _rng.standard_normal((M, N))
b = A[:, :3] @ np.array([2, -1j, 1 + 1j]) + 0.3 * _rng.standard_normal(M) + (1 - 2j)
w = _rng.uniform(0.5, 2, M)
TAU = np.linspace(0, 6, N)


def reference(A, b, tau, *, weights=1.0, l2=0.0, intercept=False):
    x = cp.Variable(A.shape[1], complex=True)
    offset = cp.Variable(complex=True) if intercept else cp.Constant(0)
    misfit = cp.sum(cp.multiply(weights, cp.square(cp.abs(A @ x + offset - b)))) / 2
    penalty = cp.sum(cp.multiply(tau, cp.abs(x))) + l2 * cp.sum_squares(cp.abs(x)) / 2
    value = cp.Problem(cp.Minimize(misfit + penalty)).solve(cp.CLARABEL)
    return x.value, offset.value, value


FORMS = {
    "dense": lambda: A,
    "sparse": lambda: scipy.sparse.csr_array(A),
    "products": lambda: osop.linear_operator(lambda x: A @ x, (M, N)),
}


@pytest.mark.parametrize(
    "form", ["dense", *(pytest.param(form, marks=pytest.mark.full) for form in list(FORMS)[1:])]
)
def test_every_option_matches_an_interior_point_solver(form):
    options = {"fit_intercept": True, "sample_weight": w, "l2": 0.3}
    found = osop.solve_lasso(FORMS[form](), b, TAU, **options)
    x, intercept, value = reference(A, b, TAU, weights=w, l2=0.3, intercept=True)
    assert found.success and not found.degenerate
    assert_allclose(found.value, value, rtol=1e-6)
    assert_allclose(found.x, x, atol=2e-4)
    assert_allclose(found.intercept, intercept, atol=2e-4)
    assert np.array_equal(found.x == 0, np.abs(x) < 1e-6)


def test_float32_copes_with_columns_of_any_size_and_reports_bad_data(float32):
    sizes = np.logspace(-4, 4, N)
    scaled = np.complex64(A * sizes)
    found = osop.solve_lasso(scaled, np.complex64(b), 3 * sizes)
    x, _, value = reference(A, b, 3.0)
    assert found.success and found.x.dtype == np.complex64 and found.value.dtype == np.float32
    assert_allclose(found.value, value, rtol=1e-4)
    assert_allclose(found.x * sizes, x, atol=5e-3)
    for target, tau in ((b + complex(0, np.nan), sizes), (b, -sizes)):
        with pytest.warns(osop.SolveWarning, match="INVALID_DATA"):
            assert np.all(osop.solve_lasso(scaled, np.complex64(target), tau).x == 0)


def test_a_path_of_a_real_matrix_and_complex_targets_starts_at_zero():
    taus = np.abs(A.real.T @ b).max() * np.array([1.001, 0.3, 0.05])
    path = osop.lasso_path(A.real, b, taus)
    assert np.all(path.success) and np.all(path.x[0] == 0)
    assert_allclose(path.value, [reference(A.real, b, tau)[2] for tau in taus], rtol=1e-6)


@pytest.mark.full
def test_a_fourier_lasso_takes_a_warm_start_and_keeps_a_history():
    rows = np.sort(_rng.permutation(N)[:M])
    F = osop.operators.select(rows, N) @ osop.operators.fourier((N,))
    cold = osop.solve_lasso(F, b, 0.5, history="full")
    x, _, value = reference(np.fft.fft(np.eye(N), norm="ortho")[rows], b, 0.5)
    assert_allclose(cold.value, value, rtol=1e-6)
    assert_allclose(cold.history.trimmed().x[-1], x, atol=2e-3)
    assert osop.solve_lasso(F, b, 0.5, init=cold).iterations <= 1


@pytest.mark.full
def test_derivatives_follow_the_conventions_of_jax():
    def solve(A, b, tau, weights):
        found = osop.solve_lasso(A, b, tau, fit_intercept=True, sample_weight=weights, tol=1e-13)
        return found.x, found.intercept, found.value

    check_both_modes(solve, A, b, 3.0, w)


@pytest.mark.full
def test_a_path_has_the_derivative_of_its_value():
    taus = jnp.array([6.0, 2.0])
    path, slope = jax.jvp(lambda taus: osop.lasso_path(A, b, taus), (taus,), (jnp.ones(2),))
    assert_allclose(slope.value, np.abs(path.x).sum(axis=1), rtol=1e-4)
