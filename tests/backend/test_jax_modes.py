"""Healthy solves pass under JAX's checking modes, which still check the user's own code."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import osop_jax as osop
from osop_jax import functions, methods
from tests.compiling import quick_jit

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(12, 4)).astype("f4"), RNG.normal(size=12).astype("f4")
LABELS, Q, ZERO = np.sign(B), A.T @ A, np.zeros(4, "f4")
STEPS = np.diff(np.eye(4, dtype="f4"), axis=0)
TAUS = np.array([0.1, 0.05], "f4")
LOWER = np.where(np.arange(12) % 2, -0.1, -np.inf).astype("f4")


def smooth(x):
    return jnp.sum(jnp.logaddexp(0.0, A @ x - B)) + x @ x


SOLVES = {
    "solve": lambda t, **more: osop.solve(smooth, functions.l1(t), ZERO, **more),
    "lasso": lambda t: osop.solve_lasso(A, B, t, fit_intercept=True),
    "logistic": lambda t: osop.solve_logistic(A, LABELS, t / 4),
    "lasso path": lambda t: osop.lasso_path(A, B, t * TAUS),
    "logistic path": lambda t: osop.logistic_path(A, LABELS, t * TAUS),
    "dense qp": lambda t: osop.solve_qp(Q, -A.T @ B, A, LOWER, t),
    "sparse qp": lambda t: osop.solve_qp(
        sp.csr_array(Q), -A.T @ B, sp.csr_array(A), LOWER, t, linear_solver="sparse"
    ),
    "admm": lambda t: osop.solve_admm(functions.least_squares(A, B), functions.l1(t), STEPS),
}


@contextlib.contextmanager
def all_checks():
    with (
        jax.debug_nans(True),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        yield


@pytest.mark.full
@pytest.mark.parametrize("name", SOLVES)
def test_a_solve_and_its_gradient_pass_every_check(name, float32):
    solve, t, step = SOLVES[name], np.float32(0.1), np.float32(0.01)

    def value(t):
        solution = solve(t)
        return solution.value.sum() + 0 * solution.x.sum(), solution

    with all_checks():
        eager = [solve(t + step), solve(t - step)]
        slope, solution = jax.grad(value, has_aux=True)(t)
        jitted_slope, jitted = quick_jit(jax.grad(value, has_aux=True))(t)
    assert all(np.all(each.success) for each in (*eager, solution, jitted))
    difference = (eager[0].value.sum() - eager[1].value.sum()) / (2 * step)
    assert_allclose([slope, jitted_slope], difference, rtol=0.05)


@pytest.mark.full
def test_a_history_and_a_batch_pass_every_check():
    method = methods.os_fbs(optax.adam(0.1))

    def solve(t, **options):
        return SOLVES["solve"](t, method=method, history=True, max_iter=300, **options)

    with all_checks():
        single = solve(np.float32(0.1), time_limit=60)
        batch = quick_jit(jax.vmap(solve))(TAUS)
    assert single.success and batch.success.all()
    assert_allclose(single.history.trimmed().value[-1], batch.value[0], rtol=1e-3)


@pytest.mark.full
def test_tracing_a_rule_and_an_optimiser_leaks_nothing(float32):
    def solve(t):
        return SOLVES["solve"](t, method=methods.os_fbs(optax.adam(t))).x

    with jax.checking_leaks():
        assert jax.eval_shape(jax.jacfwd(solve), np.float32(0.1)).shape == (4,)


def test_the_users_callable_is_still_checked():
    with all_checks(), pytest.raises(ValueError, match="rank_promotion"):
        osop.solve(lambda x: jnp.sum((x * A) ** 2), functions.zero(), ZERO)
    with all_checks(), pytest.raises(ValueError, match="strict"):
        osop.solve(lambda x: jnp.sum(x * jnp.arange(4)), functions.zero(), ZERO)


def test_nans_are_still_caught_after_a_solve(float32):
    ratio = jax.jit(lambda x: jnp.divide(x, x))
    with all_checks():
        ratio(1.0)
        SOLVES["solve"](np.float32(0.1))
        with pytest.raises(FloatingPointError):
            ratio(0.0)


def test_a_spectral_second_derivative_passes_the_checks_on_promotion(float32):
    def size(t):
        return osop.solve(lambda X: jnp.sum((X - A) ** 2), functions.nuclear(t), 0 * A).x.sum()

    with all_checks():
        assert jax.eval_shape(jax.hessian(size), np.float32(0.1)).shape == ()
