"""Small regressions with known answers, of the kinds that trip solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import lasso_path

import osop_jax as osop
from osop_jax import Status

close = np.testing.assert_allclose


@pytest.mark.full
def test_zero_column():
    A, b = np.array([[2.0, 0, 0], [0, 1, 0]]), np.array([3.0, -1])
    close(osop.solve_lasso(A, b, 0.5).x, [1.375, -0.5, 0], atol=1e-9)
    for mode in (jax.jacfwd, jax.jacrev):
        close(mode(lambda tau: osop.solve_lasso(A, b, tau).x)(0.5), [-0.25, 1, 0], atol=1e-12)
    for data in ((A, 0 * b), (0 * A, b)):
        solution = osop.solve_lasso(*data, 0.5)
        assert solution.success
        assert not solution.x.any()


def test_tiny_tau():
    close(osop.solve_lasso([[1, 2]], [4], 1e-6).x, [0, 2 - 1e-6 / 4], atol=1e-9)


def test_a_tiny_tau_chooses_the_right_point_in_float32(float32):
    """The misfit is lost in rounding, so no gap can certify the point."""
    solution = jax.jit(osop.solve_lasso)(jnp.array([[1.0, 2]]), jnp.array([4.0]), 1e-6)
    close(solution.x, [0, 2], atol=1e-6)
    assert solution.status == Status.STALLED


@pytest.mark.parametrize("shape", [(100, 20), pytest.param((40, 100), marks=pytest.mark.full)])
def test_a_path_on_columns_far_from_the_origin(shape, float32):
    rng = np.random.default_rng(0)
    A = (rng.normal(size=shape) + 1000).astype("f4")
    b = (A[:, :5] @ [1, 2, -1, 0.5, 1] + 0.3 * rng.normal(size=len(A))).astype("f4")
    centred_A, centred_b = (v - v.mean(0, dtype=float) for v in (A, b))
    taus = np.abs(centred_A.T @ centred_b).max() * np.geomspace(1, 1e-3, 30)
    path = osop.lasso_path(A, b, taus, fit_intercept=True)
    assert path.success.all()
    expected = lasso_path(centred_A, centred_b, alphas=taus / len(b), tol=1e-12, max_iter=10**5)[1]
    close(path.x, expected.T, atol=1e-3)
    misfits = np.float64(path.x) @ A.T + np.float64(path.intercept)[:, None] - b
    close(misfits.mean(axis=1), 0, atol=2e-3)


@pytest.mark.full
def test_tau_above_its_maximum():
    def x(tau):
        return osop.solve_lasso(np.diag([2.0, 1]), [3, -1], tau).x

    assert not x(10.0).any()
    assert not jax.jacrev(x)(10.0).any()


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csc_matrix, osop.sparse])
def test_intercept(form):
    A = form(np.array([[0.0], [0], [2], [2]]))
    solution = osop.solve_lasso(A, [1, 1, 5, 5], 2, fit_intercept=True)
    close([solution.x[0], solution.intercept], [1.5, 1.5], atol=1e-7)


@pytest.mark.full
@pytest.mark.parametrize("negative_and_positive", [(-1, 1), (0, 1), (2, 4)])
def test_any_two_labels(negative_and_positive):
    labels = np.array(negative_and_positive)[[1, 1, 1, 0]]
    found = jax.value_and_grad(lambda tau: osop.solve_logistic(np.ones((4, 1)), labels, tau).x[0])
    close(found(0.125), (np.log(5 / 3), -64 / 15), rtol=1e-5)


def test_bad_values_give_a_status_under_jit():
    def status(A, labels, tau, weights):
        return osop.solve_logistic(A, labels, tau, sample_weight=weights).status

    A, labels = np.ones((7, 4, 1)), np.tile([1.0, 1, 1, 0], (7, 1))
    tau, weights = np.full(7, 0.125), np.ones((7, 4))
    A[1, 0], A[2, 1], labels[3, 0], tau[4], tau[5], weights[6, 2] = (
        np.nan,
        np.inf,
        2,
        -1,
        np.nan,
        -1,
    )
    found = jax.jit(jax.vmap(status))(A, labels, tau, weights)
    assert found.tolist() == [Status.SOLVED, *6 * [Status.INVALID_DATA]]


@pytest.mark.parametrize(
    ("solve", "target", "tau", "cause"),
    [
        (osop.solve_logistic, [1, 2, 3, 1], 0.1, "two values"),
        (osop.solve_lasso, [1, np.nan, 3, 1], 0.1, "NaN"),
        (osop.solve_lasso, [1, 2, 3, 1], -0.1, "tau >= 0"),
    ],
)
def test_eager_call_warns_with_the_cause(solve, target, tau, cause):
    with pytest.warns(osop.SolveWarning, match=cause):
        solution = solve(np.ones((4, 1)), target, tau)
    assert solution.status == Status.INVALID_DATA
    assert np.isfinite(solution.x).all()


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"A": np.ones(4)}, "A"),
        ({"A": np.full((4, 1), "one")}, "A"),
        ({"tau": 1j}, "tau"),
        ({"A": np.ones((4, 0))}, "A"),
        ({"b": np.ones((1, 4))}, "b"),
        ({"tau": [1, 2]}, "tau"),
        ({"sample_weight": [1]}, "sample_weight"),
        ({"fit_intercept": "yes"}, "fit_intercept"),
    ],
)
def test_bad_arguments_are_named(change, name):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        osop.solve_lasso(**{"A": np.ones((4, 1)), "b": np.ones(4), "tau": 1} | change)


def test_logistic_regression_refuses_a_complex_matrix():
    with pytest.raises(TypeError, match="`A` must hold real numbers"):
        osop.solve_logistic(np.ones((4, 1), complex), [0, 1, 0, 1], 1)


def test_float32_stays_float32_with_x64_on():
    solution = osop.solve_lasso(np.diag([2, 1]).astype("f4"), np.array([3, -1], "f4"), 0.5)
    assert solution.x.dtype == solution.value.dtype == np.float32
    close(solution.x, [1.375, -0.5], atol=1e-5)


def test_separable_classes_without_a_penalty_give_no_nan():
    solution = jax.jit(osop.solve_logistic)(jnp.array([[1.0], [-1], [2], [-2]]), [1, 0, 1, 0], 0.0)
    assert np.isfinite(solution.x).all()
    assert solution.value < 1e-6
