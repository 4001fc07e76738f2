"""Verdicts and derivatives where rows, columns and weights are in unlike units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import osop_jax as osop
from experiments.planted import terms as planted
from osop_jax import Status
from osop_jax import functions as fn
from tests.compiling import quick_jit
from tests.terms.cases import misfit

pytestmark = pytest.mark.filterwarnings("ignore::osop_jax.SolveWarning")

DOORS = pytest.mark.parametrize("door", planted.DOORS)


@pytest.fixture(params=[np.float32, pytest.param(np.float64, marks=pytest.mark.full)])
def dtype(request):
    """The type of the data, with `jax_enable_x64` as its users have it."""
    with jax.enable_x64(request.param == np.float64):
        yield request.param


def solve(door, f, h, K, **options):
    """Minimise `f(x) + h(Kx)`."""
    if door == "terms":
        return osop.solve(f, None, jnp.zeros(K.shape[1], K.dtype), terms=[(h, K)], **options)
    return osop.solve_admm(fn.zero() if f is None else f, h, K, **options)


@DOORS
def test_planted_lassos_get_their_points_and_gradients(door, dtype):
    for name, kind in planted.KINDS.items():
        assert planted.tally(door, kind, dtype, 16)[:4] == (0, 0, 0, 0), name


@pytest.mark.full
@DOORS
def test_a_tiny_column_is_solved_at_its_own_scale(door, dtype):
    def at(tiny):
        f = fn.least_squares(jnp.diag(jnp.stack([1, tiny])), np.ones(2, dtype))
        return solve(door, f, fn.l1(0.5), np.array([[1, 0]], dtype))

    tiny = np.array([1e-4, 1e-10], dtype)
    solution = quick_jit(jax.vmap(at))(tiny)
    assert solution.success.all()
    assert_allclose(solution.x, np.c_[[0.5, 0.5], 1 / tiny], rtol=1e-3)
    assert_allclose(solution.value, 0.375, rtol=1e-4)


@pytest.mark.full
@pytest.mark.parametrize("g", [None, fn.l2_ball(1e5)], ids=["free", "ball"])
def test_a_method_that_scales_nothing_is_not_taken_to_have_solved_it(g, dtype):
    f = fn.least_squares(np.diag([1, 1e-7]).astype(dtype), np.array([1, 1e-3], dtype))
    terms = [(fn.l1(0.5), np.array([[1, 0]], dtype))]
    solution = osop.solve(f, g, np.zeros(2, dtype), terms=terms, method="pd3o", max_iter=500)
    assert solution.x[1] < 1 and solution.status == Status.MAX_ITERATIONS  # It should be 1e4.


@pytest.mark.full
@DOORS
def test_features_in_their_own_units(door, dtype):
    rng = np.random.default_rng(0)
    units = np.array([100, 1, 0.01])
    A = (rng.normal(size=(50, 3)) * units).astype(dtype)
    b = (A @ ([1, 2, 3] / units) + 0.1 * rng.normal(size=50)).astype(dtype)
    solution = solve(door, fn.least_squares(A, b), fn.l1(1e-3), np.eye(3, dtype=dtype))
    # No coefficient is 0, so the penalty is linear.
    A = A.astype(float)
    assert solution.success
    assert_allclose(solution.x, np.linalg.solve(A.T @ A, b @ A - 1e-3), rtol=1e-3)


@pytest.mark.full
@DOORS
def test_tiny_rows_that_contradict_are_infeasible(door, dtype):
    def at(first, tiny):
        K = jnp.array([[1, 0], [0, tiny], [0, tiny]])
        box = fn.box(jnp.array([first, tiny, -jnp.inf]), jnp.array([first + 1, jnp.inf, 0]))
        return solve(door, None, box, K, max_iter=5000)

    solution = quick_jit(jax.vmap(at))(*np.array([[0, 1, 1e4], [1e-6, 1e-12, 1e-6]], dtype))
    assert (solution.status == Status.PRIMAL_INFEASIBLE).all()


@pytest.mark.full
@DOORS
@pytest.mark.parametrize("f", [None, fn.squared_l2()], ids=["no objective", "least norm"])
def test_rows_at_a_tiny_angle_are_solved(door, dtype, f):
    K, b = np.array([[1, 1], [1, 1 + 1e-6]], dtype), np.array([1, 2], dtype)
    solution = solve(door, f, fn.box(b, b), K)
    assert solution.success
    assert_allclose(solution.x, np.linalg.solve(K.astype(float), b), rtol=1e-4)


@pytest.mark.full
def test_the_same_through_a_callable(float32):
    K, b = np.float32([[1, 1], [1, 1 + 1e-6]]), np.float32([1, 2])
    solution = osop.solve(None, None, 0 * b, terms=[(fn.box(b, b), lambda x: K @ x)])
    assert solution.success
    assert_allclose(solution.x, np.linalg.solve(K.astype(float), b), rtol=1e-4)


@pytest.mark.full
@DOORS
@pytest.mark.parametrize("size", [200, 1000])
def test_the_gradient_of_a_signal_that_is_made_flat(door, dtype, size):
    D = osop.sparse(sp.diags_array([-1, 1], offsets=[0, 1], shape=(size - 1, size), dtype=dtype))
    b = (1 + 0.1 * np.random.default_rng(0).normal(size=size)).astype(dtype)
    gradient = jax.jit(jax.grad(lambda b: solve(door, misfit(b), fn.l1(100.0), D).x[0]))(b)
    assert_allclose(gradient, 1 / size, rtol=1e-2)


@pytest.mark.full
def test_the_same_with_work_in_float32(float32):
    def first(b):
        terms = [(fn.l1(100.0), jnp.diff)]
        solution = osop.solve(misfit(b), None, b, terms=terms, working_dtype=np.float32)
        return solution.x[0]

    b = (1 + 0.1 * np.random.default_rng(0).normal(size=200)).astype(np.float32)
    assert_allclose(jax.jit(jax.grad(first))(b), 0.005, rtol=1e-2)


@pytest.mark.full
@DOORS
def test_a_loose_tolerance_still_gives_the_gradient_of_the_true_solution(door, dtype):
    rng = np.random.default_rng(1)
    cases = [planted.plant(rng, planted.KINDS["small margin"], dtype) for _ in range(32)]
    lassos, _, expected = jax.tree.map(lambda *parts: np.stack(parts), *cases)

    def total(b, lasso):
        return planted.DOORS[door](lasso._replace(b=b), tol=1e-2).x.sum()

    assert_allclose(quick_jit(jax.vmap(jax.grad(total)))(lassos.b, lassos), expected, atol=1e-4)


@pytest.mark.full
@DOORS
def test_a_point_that_is_not_unique_has_no_derivative(door):
    def first(weights):
        f = fn.quadratic(np.zeros((2, 2)), weights)
        return solve(
            door, f, fn.box(np.array([1.0, -9]), np.array([2.0, 9])), np.array([[1.0, 1], [1, -1]])
        ).x[0]

    # Any tilt of the cost sends the point to an end of the edge that is optimal.
    assert np.isnan(quick_jit(jax.grad(first))(np.ones(2))).all()


@pytest.mark.full
def test_nor_has_it_past_the_size_that_is_factored():
    def first(cost):
        """With no cost, the first entry may lie anywhere in the box."""
        prices = jnp.ones(600).at[0].set(cost)
        return osop.solve_admm(lambda x: prices @ x, fn.box(-1, 1), 1, -1, np.zeros(600)).x[0]

    slopes = quick_jit(jax.grad(first))
    assert np.isnan(slopes(0.0))
    assert_allclose(slopes(1.0), 0, atol=1e-6)
