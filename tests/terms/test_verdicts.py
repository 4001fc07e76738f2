"""What `solve` says about terms that are wrong, or that have no solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import osop_jax as osop
from osop_jax import Status, methods
from osop_jax import functions as fn
from osop_jax import operators as op
from tests.compiling import quick_jit
from tests.terms.cases import misfit

pytestmark = pytest.mark.full


@fn.function
class ValueOnly(fn.Function):
    def __call__(self, x):
        return jnp.abs(x).sum()


@pytest.mark.parametrize(
    ("term", "error", "words"),
    [
        (fn.l1(), TypeError, "pair"),
        ((lambda z: jnp.abs(z).sum(), None), TypeError, "no prox"),
        ((ValueOnly(), None), TypeError, "no prox"),
        ((fn.scaled(ValueOnly(), 2.0), None), TypeError, "no prox"),
        ((fn.l1, None), TypeError, "Call it"),
        ((fn.l1(), np.ones((2, 4))), ValueError, "shape"),
        ((fn.l1(), op.gradient((3, 3))), ValueError, "shape"),
        ((fn.l1(np.ones(3)), np.ones((2, 3))), ValueError, "shape"),
        ((fn.l1(), jnp.abs), ValueError, "not linear"),
        ((fn.l1(), lambda x: x + 1), ValueError, "not linear"),
    ],
)
def test_an_error_names_its_term(term, error, words):
    with pytest.raises(error, match=words) as caught:
        osop.solve(None, None, np.zeros(3), terms=[(fn.l1(), None), term])
    assert "terms[1]" in str(caught.value)


def test_methods_and_starts_of_another_kind_are_refused():
    terms = [(fn.l1(), np.ones((2, 3)))]
    with pytest.raises(ValueError, match="os_primal_dual"):
        osop.solve(None, None, np.zeros(3), terms=terms, method="fista")
    with pytest.raises(ValueError, match=r"terms\[0\].*pd3o"):
        osop.solve(None, None, np.zeros(3), terms=terms, method="davis_yin")
    method = methods.os_primal_dual(preconditioner=(np.ones(5),))
    with pytest.raises(ValueError, match="another shape"):
        osop.solve(None, None, np.zeros(3), terms=terms, method=method)


def test_bad_numbers_get_a_status_and_spare_the_rest_of_a_batch():
    def solve(b, weight, K, x0):
        return osop.solve(None, misfit(b), x0, terms=[(fn.l1(weight), K)])

    b, weights, K, x0 = np.full((6, 2), 3.0), np.ones(6), np.stack([np.eye(2)] * 6), np.ones((6, 2))
    b[1, 0], weights[2], weights[3], K[4, 0, 1], x0[5, 1] = np.nan, -1, np.nan, np.inf, np.nan
    solution = quick_jit(jax.vmap(solve))(b, weights, K, x0)
    assert solution.status.tolist() == [0] + [Status.INVALID_DATA] * 5
    assert_allclose(solution.x[0], 2, atol=1e-5)


@pytest.mark.parametrize("method", [None, "chambolle_pock"])
def test_terms_with_no_common_point_give_a_certificate(method):
    terms = [(fn.l1(), None), (fn.box(3, 4), np.ones((1, 2)))]
    with pytest.warns(osop.SolveWarning, match="PRIMAL_INFEASIBLE"):
        solution = osop.solve(None, fn.box(0, 1), np.zeros(2), terms=terms, method=method)
    assert_allclose(solution.certificate[0], 0, atol=1e-8)
    assert_allclose(solution.certificate[1], [-1])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_two_balls_get_no_false_verdict(dtype):
    """They are up to a thousand radii from the origin, in any units, and overlap or do not."""
    rng = np.random.default_rng(0)
    count = 60
    gaps = np.resize([-1, -0.02, 0.02, 1, 100], count)
    units = 10 ** rng.uniform(-4, 4, count)
    centres = rng.normal(size=(count, 3)) * np.resize([0, 1, 1e3], count)[:, None]
    directions = rng.normal(size=(count, 3))
    others = (
        centres + (2 + gaps[:, None]) * directions / np.linalg.norm(directions, axis=1)[:, None]
    )

    def solve(unit, *places):
        terms = [(fn.shifted(fn.l2_ball(unit), unit * place), None) for place in places]
        solution = osop.solve(None, None, unit * places[0], terms=terms, max_iter=3000)
        return solution.status, solution.x / unit

    status, x = jax.jit(jax.vmap(solve))(*(v.astype(dtype) for v in (units, centres, others)))
    assert (status[gaps < 0] == Status.SOLVED).all()
    assert np.linalg.norm(x - others, axis=1)[status == Status.SOLVED].max() < 1.005
    assert (status[gaps > 0] != Status.SOLVED).all()
    clear = (gaps > 0.5) & (np.abs(centres).max(axis=1) < 10)
    assert (status[clear] == Status.PRIMAL_INFEASIBLE).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_badly_scaled_rows_and_columns_are_not_called_infeasible(dtype):
    rng = np.random.default_rng(1)
    rows, columns = 10 ** rng.uniform(-3, 3, (2, 40, 4))
    K = rows[:, :, None] * rng.normal(size=(40, 4, 4)) * columns[:, None]
    b = np.einsum("kij,kj->ki", K, rng.normal(size=(40, 4)) / columns)

    def solve(K, b):
        return osop.solve(
            None, fn.l1(), jnp.zeros_like(b), terms=[(fn.box(b, b), K)], max_iter=1000
        )

    status = jax.jit(jax.vmap(solve))(K.astype(dtype), b.astype(dtype)).status
    assert (status <= Status.STALLED).all()


@pytest.mark.parametrize(("dtype", "least"), [(np.float32, 1e-6), (np.float64, 1e-10)])
def test_nearly_parallel_rows_are_not_called_infeasible(dtype, least):
    def solve(tilt):
        K = jnp.ones((2, 2), dtype).at[1, 1].add(tilt)
        b = np.array([1, 2], dtype)
        terms = [(fn.box(b, b), K)]
        return osop.solve(None, None, 0 * b, terms=terms, max_iter=2000, working_dtype=dtype).status

    status = quick_jit(jax.vmap(solve))(np.array([0, least, 10 * least], dtype))
    assert status[0] == Status.PRIMAL_INFEASIBLE
    assert (status[1:] <= Status.STALLED).all()


def test_an_objective_without_a_minimum_is_not_solved():
    terms = [(fn.l1(), lambda x: x[0] - x[1])]
    with pytest.warns(osop.SolveWarning):
        solution = osop.solve(jnp.sum, None, np.zeros(2), terms=terms, max_iter=3000)
    assert not solution.success


def test_a_steep_direction_does_not_hide_a_gentle_one(float32):
    def f(x):
        return (1e4 * (x[0] - 1)) ** 2 + (x[1] - 1) ** 2

    def solve(x0):
        return osop.solve(f, None, x0, terms=[(fn.box(-9, 9), None)], max_iter=2000)

    solution = quick_jit(jax.vmap(solve))(jnp.array([[0.0, 0], [1, 5]]))
    assert solution.success.all()
    assert_allclose(solution.x, 1, atol=1e-3)
