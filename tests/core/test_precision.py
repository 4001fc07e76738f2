"""`working_dtype` sets the precision of every solve's work, and results keep the data's."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import osop_jax as osop
from osop_jax import functions as fn
from tests.compiling import quick_jit

# Least squares with these is least at (1, 2), and a weight `t` on `‖x‖₁` moves that by `t·SLOPE`.
A = np.float32([[2, 1], [1, 3], [0, 1]])
B = A @ np.float32([1, 2])
SLOPE = -np.linalg.solve(np.float64(A.T @ A), np.ones(2))
ZERO, EYE = np.zeros(2, np.float32), np.eye(2, dtype=np.float32)


def _misfit(x):
    return jnp.sum((A @ x - B) ** 2) / 2


SOLVES = {
    "lasso": lambda t, **how: osop.solve_lasso(A, B, t, **how),
    "path": lambda t, **how: jax.tree.map(lambda v: v[0], osop.lasso_path(A, B, t[None], **how)),
    "callable": lambda t, **how: osop.solve(
        lambda x: _misfit(x) + t * x.sum(), fn.nonnegative(), ZERO, **how
    ),
    "own optimiser": lambda t, **how: osop.solve(
        fn.least_squares(A, B), fn.l1(t), ZERO, method=osop.methods.os_fbs(optax.sgd(0.1)), **how
    ),
    "terms": lambda t, **how: osop.solve(_misfit, None, ZERO, terms=[(fn.l1(t), EYE)], **how),
    "admm": lambda t, **how: osop.solve_admm(fn.least_squares(A, B), fn.l1(t), EYE, **how),
    "qp": lambda t, **how: osop.solve_qp(A.T @ A, t - A.T @ B, lb=ZERO, **how),
    "conic": lambda t, **how: osop.solve_conic(A.T @ A, t - A.T @ B, -EYE, ZERO, {"l": 2}, **how),
}
QUICK = ("lasso", "callable", "qp")
NAMES = [name if name in QUICK else pytest.param(name, marks=pytest.mark.full) for name in SOLVES]


@pytest.mark.parametrize("name", NAMES)
def test_float64_work_meets_a_tolerance_that_float32_cannot(name, float32):
    solution = SOLVES[name](np.array(0.3, np.float32), tol=1e-11, working_dtype=jnp.float64)
    assert solution.success and solution.residual <= 1e-11
    assert_allclose(solution.x, [1, 2] + 0.3 * SLOPE, rtol=2e-7)
    assert all(leaf.dtype.itemsize <= 4 for leaf in jax.tree.leaves(solution))


@pytest.mark.parametrize("name", NAMES)
def test_it_holds_under_vmap_of_jit_of_grad(name, float32):
    def first(t):
        solution = SOLVES[name](t, tol=1e-11, working_dtype="float64")
        return solution.x[0], solution.success

    batch = quick_jit(jax.vmap(jax.jit(jax.grad(first, has_aux=True))))
    slopes, solved = batch(np.float32([0.1, 0.3]))
    assert solved.all() and slopes.dtype == np.float32
    assert_allclose(slopes, SLOPE[0], rtol=1e-6)


def test_an_eager_jacobian_keeps_its_time_limit_and_warm_start(float32):
    how = {"tol": 1e-11, "working_dtype": np.float64}
    t = jnp.float32(0.3)
    slopes = jax.jacrev(lambda t: SOLVES["qp"](t, time_limit=60, **how).x)(t)
    assert_allclose(slopes, SLOPE, rtol=1e-6)
    cold = SOLVES["qp"](t, **how)
    assert SOLVES["qp"](t, init=cold, **how).iterations < cold.iterations


def test_float32_work_returns_float64_results():
    solution = osop.solve_lasso(np.float64(A), np.float64(B), 0.3, working_dtype=np.float32)
    assert solution.x.dtype == np.float64
    assert np.array_equal(solution.x, np.float32(solution.x))
    assert_allclose(solution.x, [1, 2] + 0.3 * SLOPE, rtol=1e-4)


@pytest.mark.parametrize("given", [np.float16, "double precision", 64, np.ones(2)])
def test_any_other_precision_is_refused(given):
    with pytest.raises(ValueError, match="`working_dtype` must be None, float32 or float64"):
        osop.solve_lasso(A, B, 0.3, working_dtype=given)
