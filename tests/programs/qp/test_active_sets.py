"""The derivative uses the true active set, however small its margins."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments.planted import qp_families, qp_gradients
from experiments.planted.qp_gradients import gradient_and_solution
from tests.compiling import quick_jit
from tests.programs.qp.support import small

pytestmark = pytest.mark.full

batched = quick_jit(jax.vmap(gradient_and_solution))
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
def test_float32_is_right_or_gives_notice(margin):
    wrong, silent, on_notice, _ = qp_gradients.tally(margin, 400, np.float32, 1, batched)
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
