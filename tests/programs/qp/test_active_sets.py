"""The derivative uses the true active set, however small its margins."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import osop_jax as osop
from experiments.planted import qp_families, qp_gradients
from experiments.planted.qp_gradients import gradient_and_solution
from tests.compiling import quick_jit
from tests.programs.qp.support import INF, small

pytestmark = pytest.mark.full

batched = quick_jit(jax.vmap(gradient_and_solution))
in_float32 = quick_jit(jax.vmap(functools.partial(gradient_and_solution, working_dtype=np.float32)))
single = quick_jit(gradient_and_solution)
ROWS = np.array([[-3, -2, -3], [1, 5, -1], [4, 5, 3], [-5, 0, -4]])


def test_a_row_that_is_almost_active():
    problem = small(np.eye(3), [11.99, 0.95, 14.01], ROWS, u=[14, 27, -1.99, 37])
    gradient, solution = single(problem)
    assert solution.success
    assert_allclose(gradient, [0.0688, -0.0243, -0.0526], atol=1e-4)


@pytest.mark.parametrize(("u", "degenerate"), [(-1, False), (0, True), (1, False)])
def test_a_weakly_active_row_is_reported(u, degenerate):
    gradient, solution = single(small(np.eye(3), [0, -1, -1], np.eye(4, 3), u=[u, 9, 9, 9]))
    assert solution.degenerate == degenerate
    assert_allclose(gradient, [-(u >= 0), -1, -1], atol=1e-9)


@pytest.mark.parametrize("margin", qp_gradients.MARGINS)
def test_float64_is_always_right(margin):
    assert qp_gradients.tally(margin, 400, np.float64, 1, batched).wrong == 0


@pytest.mark.parametrize("margin", qp_gradients.MARGINS)
def test_float32_data_is_always_right(margin):
    wrong, _, on_notice, _ = qp_gradients.tally(margin, 400, np.float32, 1, batched)
    assert wrong == 0 and on_notice <= 4


@pytest.mark.parametrize("margin", qp_gradients.MARGINS)
def test_float32_work_is_right_or_gives_notice(margin):
    wrong, silent, on_notice, _ = qp_gradients.tally(margin, 400, np.float32, 1, in_float32)
    assert silent == 0 and wrong <= 8
    assert margin < 1e-2 or on_notice <= 40


def test_a_rough_solution_gets_the_true_set():
    rough = functools.partial(gradient_and_solution, method="admm", tol=1e-3)
    assert qp_gradients.tally(1e-4, 100, np.float64, 1, quick_jit(jax.vmap(rough))).wrong == 0


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_degenerate_problem_with_one_solution_has_a_finite_gradient(dtype):
    problems, _ = qp_families.draw(qp_families.feasible, 400, 0, m=12, n=8)
    batch = qp_families.stack(problems, dtype)
    gradients, solutions = batched(batch)
    unique = np.linalg.matrix_rank(batch.Q) == 8
    assert solutions.success.all() and solutions.degenerate[unique].sum() > 50
    assert np.isfinite(gradients[unique]).all()


def test_a_sudoku_layer_whose_point_shows_one_bound_too_many(shared_data):
    data = np.load(shared_data / "cases" / "sudoku.npz")

    def loss(b, p, y):
        solution = osop.solve_qp(0.1 * np.eye(64), -p, data["A"], b, b, lb=0)
        return ((solution.x - y) ** 2).sum(), solution.degenerate

    differentiate = quick_jit(jax.vmap(jax.grad(loss, has_aux=True), (None, 0, 0)))
    gradients, degenerate = differentiate(data["b"], data["P"], data["Y"])
    assert_allclose(gradients[16] @ data["direction"], -21.0292, rtol=1e-3)
    assert np.isfinite(gradients).all() and degenerate.mean() < 0.02


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("angle", [1e-3, 1e-4, 1e-5])
def test_nearly_parallel_active_rows(angle, dtype):
    rng = np.random.default_rng(0)
    R = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    A = (np.array([[1, angle, 0], [1, -angle, 0]]) @ R).astype(dtype)
    # Rounding turns this direction. A cost along `R[2]` would then release one of the rows.
    free = np.cross(*A.astype(float))
    free /= np.linalg.norm(free)
    q = (-rng.uniform(1, 2, (64, 2)) @ A + rng.standard_normal((64, 1)) * free).astype(dtype)
    problem = jax.tree.map(dtype, small(np.eye(3), q[0], A, u=0))
    gradients, solutions = over_costs(problem, q)
    assert solutions.success.all()
    assert_allclose(gradients, np.tile(-free * free.sum() / (free @ free), (64, 1)), atol=1e-4)


@quick_jit
def over_costs(problem, costs):
    return jax.vmap(lambda q: gradient_and_solution(problem._replace(q=q)))(costs)


def test_rows_that_are_dependent_but_for_rounding_count_as_dependent():
    rng = np.random.default_rng(0)
    problems, expected = [], []
    for _ in range(400):
        rows, x = rng.standard_normal((4, 8)), rng.standard_normal(8)
        A = np.vstack([rows, rng.standard_normal((8, 4)) @ rows])
        lower = np.where(rng.uniform(size=12) < 0.5, A @ x, -INF)
        lower[:4] = rows @ x
        problems.append(small(np.eye(8), rng.standard_normal(8), A, lower, A @ x))
        expected.append((np.linalg.pinv(rows) @ rows - np.eye(8)).sum(axis=0))
    gradients, solutions = batched(qp_families.stack(problems, np.float32))
    assert solutions.success.all()
    assert_allclose(gradients, expected, atol=1e-3)


def test_a_huge_cost_on_a_variable_at_its_bound():
    for cost in 1e6, 1e9, 1e12:
        problem = small(np.diag([1, 2, 4]), [cost, -1, -1], np.eye(4, 3), u=9, lb=0)
        gradient, solution = single(problem)
        assert solution.success
        assert_allclose(gradient, [0, -1 / 2, -1 / 4], atol=1e-6)
