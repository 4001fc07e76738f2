"""`solve`: callables, pytrees, statuses and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import osop_jax as osop
from osop_jax import Status, functions

RNG = np.random.default_rng(2)
A, B = RNG.normal(size=(15, 6)), RNG.normal(size=15)


def test_point_may_be_a_pytree():
    def f(p):
        return jnp.sum((p["w"] - jnp.array([[3.0, -0.2]])) ** 2) / 2 + (p["b"] + 4) ** 2 / 2

    g = functions.separable({"w": functions.l1(1.0), "b": functions.box(-1, 1)})
    x = osop.solve(f, g, {"w": jnp.zeros((1, 2)), "b": 0.0}).x
    np.testing.assert_allclose(x["w"], [[2, 0]], atol=1e-6)
    assert x["b"] == -1


@pytest.mark.full
@pytest.mark.parametrize("method", ["os_lbfgs", "os_fbs", "fista"])
def test_backtracking_finds_curvature_that_the_start_hides(method):
    def f(x):
        return jnp.sum(jnp.exp(x) - jnp.array([50.0, 2.0]) * x)

    x = osop.solve(f, functions.l1(1.0), jnp.full(2, -5.0), method=method).x
    np.testing.assert_allclose(x, [np.log(49), 0], atol=1e-5)


def test_nonnegative_least_squares_agrees_with_scipy():
    x = osop.solve(functions.least_squares(A, B), functions.nonnegative(), np.zeros(6)).x
    np.testing.assert_allclose(x, scipy.optimize.nnls(A, B)[0], atol=1e-6)


def test_problem_without_a_minimiser_is_not_solved():
    with pytest.warns(osop.SolveWarning):
        solution = osop.solve(jnp.sum, functions.l1(0.5), jnp.zeros(2), max_iter=3000)
    assert not solution.success
    assert np.isfinite(solution.x).all()


@pytest.mark.full
def test_bad_values_give_a_status_under_jit():
    def status(b, tau, x0):
        return osop.solve(functions.least_squares(A, b), functions.l1(tau), x0).status

    b, x0 = np.array([B, B * np.nan, B, B]), np.zeros((4, 6))
    x0[3, 0] = np.inf
    found = jax.jit(jax.vmap(status))(b, np.array([1, 1, -1, 1.0]), x0)
    assert found.tolist() == [Status.SOLVED, *3 * [Status.INVALID_DATA]]


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"f": functions.l1(1.0)}, "`f`"),
        ({"g": lambda x: x}, "`g`"),
        ({"x0": np.zeros(5)}, r"\(6,\)"),
        ({"x0": "zeros"}, "`x0`"),
        ({"method": "lbfgs"}, "`method`.*os_lbfgs"),
        ({"method": "admm"}, "`method`"),
        ({"method": osop.methods.fbs}, "Call it"),
        ({"tol": -1}, "`tol`"),
        ({"max_iter": 2.5}, "`max_iter`"),
        ({"init": np.zeros(2)}, "`init`"),
        ({"history": "all"}, "`history`"),
        ({"time_limit": -1}, "`time_limit`"),
    ],
)
def test_bad_arguments_are_named(change, name):
    good = {"f": functions.least_squares(A, B), "g": functions.l1(1.0), "x0": np.zeros(6)}
    with pytest.raises((TypeError, ValueError), match=name):
        osop.solve(**good | change)


@pytest.mark.full
@pytest.mark.parametrize("method", ["os_lbfgs", "os_drs"])
def test_derivative_in_what_f_captures(method):
    def x(theta):
        return osop.solve(
            lambda x: (x - 3 * theta) ** 2 / 2, functions.l1(1.0), 0.0, method=method
        ).x

    np.testing.assert_allclose(jax.value_and_grad(x)(2.0), (5, 3), atol=1e-5)


def test_derivative_in_what_a_prox_captures():
    def x(theta):
        g = functions.proximable(
            lambda x: (7 - 3 * theta) * jnp.abs(x),
            lambda v, gamma: jnp.sign(v) * jnp.maximum(jnp.abs(v) - gamma * (7 - 3 * theta), 0),
        )
        return osop.solve(lambda x: (x - 6) ** 2 / 2, g, 0.0).x

    np.testing.assert_allclose(jax.value_and_grad(x)(2.0), (5, 3), atol=1e-5)


@pytest.mark.full
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivative(outer, inner):
    def x(theta):
        f = lambda x: (x - 6) ** 2 / 2 + theta * x**2 / 2  # noqa: E731
        return osop.solve(f, functions.l1(1.0), 0.0, tol=1e-10).x

    found = jax.jit(lambda t: (x(t), inner(x)(t), outer(inner(x))(t)))(1.0)
    np.testing.assert_allclose(found, (2.5, -1.25, 1.25), atol=1e-8)


def test_closure_may_capture_a_batched_index():
    traces = []

    def x(targets, index):
        traces.append(index)
        return osop.solve(lambda x: (x - targets[index]) ** 2 / 2, functions.l1(1.0), 0.0).x

    slopes = jax.jit(jax.vmap(jax.grad(x), (None, 0)))
    for targets in ([3.0, 0.5, -2.0], [2.0, -0.5, -4.0]):
        found = slopes(jnp.array(targets), jnp.array([2, 1, 0]))
        np.testing.assert_allclose(found, [[0, 0, 1], [0, 0, 0], [1, 0, 0]], atol=1e-9)
    assert len(traces) == 1


@pytest.mark.full
def test_invalid_member_leaves_the_shared_gradient_finite():
    def total(matrix, b):
        def one(b):
            solution = osop.solve(
                functions.least_squares(matrix, b), functions.l1(1.0), jnp.zeros(6)
            )
            return jnp.where(solution.success, solution.x.sum() + solution.value, 0)

        return jax.vmap(one)(b).sum()

    slope = jax.jit(jax.grad(total))
    np.testing.assert_allclose(slope(A, np.array([B, B * np.nan])), slope(A, np.array([B, B])) / 2)


@pytest.mark.full
def test_large_active_set_is_differentiated_without_a_matrix():
    curvatures = np.geomspace(1, 100, 700)

    def total(c):
        f = lambda x: curvatures @ (x - c) ** 2 / 2 + jnp.sum(x) ** 2 / 1400  # noqa: E731
        return osop.solve(f, functions.l1(0.01), jnp.zeros(700)).x.sum()

    H = np.diag(curvatures) + 1 / 700
    expected = curvatures * np.linalg.solve(H, np.ones(700))
    np.testing.assert_allclose(jax.grad(total)(np.full(700, 3.0)), expected, rtol=1e-8)
