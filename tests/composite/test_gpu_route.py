"""`solve` on the route that a GPU takes, which checks only after blocks of iterations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso

import osop_jax as osop
from experiments.gpu.waits import tally
from osop_jax import Status
from osop_jax import functions as fn
from osop_jax.scaling.secants import Secants, lbfgs_direction
from tests.compiling import quick_jit

RNG = np.random.default_rng(0)
A = RNG.normal(size=(30, 8)) * np.geomspace(0.3, 3, 8)
B = RNG.normal(size=30)
TAU = 2.0
X = Lasso(TAU / 30, fit_intercept=False, tol=1e-14).fit(A, B).coef_


@pytest.fixture(autouse=True)
def _route():
    with osop.route_for("gpu"):
        yield


def lasso(tau, dtype=np.float64, **options):
    f = fn.least_squares(A.astype(dtype), B.astype(dtype))
    return osop.solve(f, fn.l1(tau), np.zeros(8, dtype), **options)


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.full)])
def test_the_solution_and_its_gradient(dtype):
    def total(tau):
        solution = lasso(tau, dtype)
        return solution.x.sum(), solution

    slope, solution = quick_jit(jax.grad(total, has_aux=True))(dtype(TAU))
    assert solution.success and solution.x.dtype == dtype
    accuracy = 1e-4 if dtype == np.float32 else 1e-7
    np.testing.assert_allclose(solution.x, X, atol=accuracy)
    support = A[:, X != 0]
    expected = -np.linalg.solve(support.T @ support, np.sign(X[X != 0])).sum()
    np.testing.assert_allclose(slope, expected, rtol=10 * accuracy)


def test_a_budget_is_spent_exactly_and_the_history_has_a_row_for_each_check():
    def history(limit):
        solution = lasso(TAU, method="fista", tol=0, max_iter=limit, history=True)
        return solution.iterations, solution.history

    limits = np.array([0, 1, 16, 17, 35])
    iterations, blocked = quick_jit(jax.vmap(history))(limits)
    with osop.route_for("cpu"):
        _, plain = quick_jit(lambda: history(35))()
    np.testing.assert_array_equal(iterations, limits)
    last = jax.tree.map(lambda column: column[-1], blocked).trimmed()
    assert last.iterations.tolist() == [0, 16, 32, 33, 34, 35]
    np.testing.assert_array_equal(last.evaluations, plain.evaluations[last.iterations])
    np.testing.assert_allclose(last.value, plain.value[last.iterations], rtol=1e-12)


def test_the_host_waits_for_few_iterations_even_with_backtracking():
    def run(b):
        def f(x):
            return jnp.sum((A @ x - b) ** 2) / 2

        return osop.solve(f, fn.l1(TAU), np.zeros(8), tol=0, max_iter=161)

    solution, counts = tally(run, B)
    np.testing.assert_allclose(solution.x, X, atol=1e-9)
    assert counts.waits < 0.4 * solution.iterations
    assert counts.host_calls == 0
    # The two loops of L-BFGS alone would make a thousand.
    assert counts.operations < 800 * solution.iterations


@pytest.mark.parametrize("count", [0, 3, 7])
def test_the_quasi_newton_direction_is_that_of_the_two_loops(count):
    rng = np.random.default_rng(count)
    s = rng.normal(size=(5, 8))
    y = s @ A.T @ A
    y[1] *= -1  # A pair that must be skipped. With 7 pushed, it is the newest.
    free = np.arange(8) != 2
    arguments = Secants(s, y, np.int32(count)), rng.normal(size=8), free, rng.uniform(1, 9, 8)
    found = quick_jit(lbfgs_direction)(*arguments)
    with osop.route_for("cpu"):
        np.testing.assert_allclose(found, quick_jit(lbfgs_direction)(*arguments), rtol=1e-10)


@pytest.mark.full
def test_the_step_size_grows_after_a_steep_start():
    solution = osop.solve(lambda x: jnp.sum(jnp.cosh(x - 1)), None, np.array([300.0, -5.0]))
    assert solution.success and solution.iterations < 2000
    np.testing.assert_allclose(solution.x, 1, atol=1e-6)


@pytest.mark.full
def test_a_solve_that_cannot_reach_its_tolerance_stalls_no_later_than_on_the_cpu():
    solution = quick_jit(lambda: lasso(np.float32(TAU), np.float32, tol=1e-20))()
    assert solution.status == Status.STALLED and solution.iterations < 4500
