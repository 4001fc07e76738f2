"""What a solve learned: looking at it, starting from it, and what a warm start saves."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import osop_jax as osop
from osop_jax import functions as fn
from osop_jax import methods, scaling

RNG = np.random.default_rng(0)
A = RNG.normal(size=(60, 20)) * np.logspace(-1, 1, 20)
B = A @ (RNG.normal(size=20) / np.logspace(-1, 1, 20)) + RNG.normal(size=60)
NEARBY = B + 1e-2 * RNG.normal(size=60)
ROWS = RNG.normal(size=(12, 20))
NOISE = RNG.normal(size=60)


def composite(b, **options):
    return osop.solve(fn.least_squares(A, b), fn.l1(2.0), np.zeros(20), **options)


def lasso(b, **options):
    return osop.solve_lasso(A, b, 2.0, fit_intercept=True, **options)


def logistic(b, **options):
    return osop.solve_logistic(A + (b - B)[:, None], B + 3 * NOISE > 0, 0.01, **options)


def qp(b, **options):
    return osop.solve_qp(A.T @ A, -A.T @ b, ROWS, -1.0, 1.0, **options)


def two_block(b, **options):
    return osop.solve_admm(fn.least_squares(A, b), fn.l1(2.0), ROWS, **options)


@pytest.mark.parametrize(
    ("solve", "factory", "size"),
    [
        (composite, methods.os_lbfgs, 20),
        (composite, methods.os_fbs, 20),
        (lasso, functools.partial(methods.os_prox_newton, pivots=False), 20),
        pytest.param(qp, methods.os_newton_admm, 32, marks=pytest.mark.full),
        pytest.param(two_block, methods.os_secant_admm, 12, marks=pytest.mark.full),
        pytest.param(qp, methods.os_rb_admm, 32, marks=pytest.mark.full),
    ],
)
@pytest.mark.filterwarnings("ignore::osop_jax.SolveWarning")
def test_a_method_starts_from_what_a_solve_learned(solve, factory, size):
    learned = solve(B, method=factory()).preconditioner
    assert learned.shape == (size,)
    assert np.abs(learned - 1).max() > 0.1
    start = solve(B, method=factory(preconditioner=learned), max_iter=0).preconditioner
    np.testing.assert_allclose(start, learned, rtol=1e-9)
    with pytest.raises(ValueError, match=rf"`preconditioner` has shape \(3,\).*\({size},\)"):
        solve(B, method=factory(preconditioner=np.ones(3)))


def test_a_learned_preconditioner_saves_iterations_from_a_cold_point():
    first = composite(B, method=methods.os_fbs())
    again = composite(NEARBY, method=methods.os_fbs(preconditioner=first.preconditioner))
    assert again.success
    assert again.iterations < composite(NEARBY, method=methods.os_fbs()).iterations


@pytest.mark.full
@pytest.mark.parametrize(("shape", "rank"), [(scaling.scalar(), 0), (scaling.dense(), 2)])
def test_other_shapes_are_returned_and_taken_as_they_are_stored(shape, rank):
    def short(preconditioner, steps):
        method = methods.os_fbs(preconditioner=preconditioner)
        return composite(B, method=method, max_iter=steps).preconditioner

    learned = jax.jit(short)(shape, 5)
    assert learned.shape == (20,) * rank
    np.testing.assert_allclose(jax.jit(short)(learned, 0), learned)


def test_a_method_that_learns_nothing_gives_none():
    assert jax.eval_shape(lambda: composite(B, method="fista")).preconditioner is None
    assert jax.eval_shape(lambda: qp(B, method="admm")).preconditioner is None


@pytest.mark.full
def test_the_penalties_of_a_qp_are_in_the_units_of_its_data():
    def learned(row, cost):
        Q = cost * A.T @ A
        return osop.solve_qp(Q, -cost * A.T @ B, row * ROWS, -row, row).preconditioner[:12]

    np.testing.assert_allclose(learned(4.0, 64.0), learned(1.0, 1.0) * 64 / 4**2, rtol=1e-3)


@pytest.mark.parametrize("factory", [methods.os_lbfgs, methods.os_newton_admm, methods.os_admm])
@pytest.mark.parametrize("bad", [[1.0, np.nan], np.ones((2, 2, 2)), "diagonal", [1j]])
def test_a_start_that_is_no_preconditioner_is_refused(factory, bad):
    with pytest.raises((ValueError, TypeError), match="preconditioner"):
        factory(preconditioner=bad)


@pytest.mark.full
def test_a_traced_start_that_is_not_valid_gives_way_to_the_default():
    def solve(P):
        return composite(B, method=methods.os_lbfgs(preconditioner=P))

    batch = jax.vmap(solve)(jnp.array([1.0, jnp.nan, -1.0])[:, None] * jnp.ones(20))
    assert batch.success.all()
    assert len(set(batch.iterations.tolist())) == 1


@pytest.mark.full
@pytest.mark.parametrize("solve", [composite, lasso, logistic, qp, two_block])
def test_a_warm_start_on_nearby_data_pays(solve):
    cold = solve(NEARBY)
    warm = solve(NEARBY, init=solve(B))
    assert warm.success
    assert warm.value == pytest.approx(float(cold.value), rel=1e-5)
    assert warm.iterations <= 0.9 * cold.iterations
    assert warm.evaluations <= 0.9 * cold.evaluations


def test_methods_are_equal_if_their_starts_are():
    first, same, other = (methods.os_lbfgs(preconditioner=[1.0, p]) for p in (2.0, 2.0, 3.0))
    assert first == same and hash(first) == hash(same)
    assert first != other
