"""Every kind of matrix, bad conditioning, and long vectors."""

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import osop_jax as osop
from osop_jax import functions as fn
from osop_jax.backend.compile import compiled
from tests.compiling import quick_jit
from tests.functions.catalogue import SIGNS, WIDE, A, N, Q, b, c

pytestmark = pytest.mark.full

FORMS = {
    "scipy": scipy.sparse.csc_array,
    "bcoo": lambda A: BCOO((A.ravel(), np.argwhere(np.ones(A.shape))), shape=A.shape),
    "products": lambda A: osop.linear_operator(lambda x: A @ x, A.shape),
}
prox = compiled(lambda f, v, gamma: f.prox(v, gamma))
quick_prox = quick_jit(lambda f, v, gamma: f.prox(v, gamma))


@pytest.mark.parametrize("form", FORMS)
def test_quadratic_proxes_and_the_affine_projection_for_each_kind_of_matrix(form):
    matrix, repeated = FORMS[form], [0, 1, 2, 0]
    expected = np.linalg.solve(np.eye(N) + 2 * A.T @ A, c + 2 * A.T @ b)
    assert_allclose(quick_prox(fn.least_squares(matrix(A), b), c, 2.0), expected)
    lopsided = np.triu(Q) + np.triu(Q, 1)
    expected = np.linalg.solve(np.eye(N) + 2 * Q, c - 2 * b[:N])
    assert_allclose(quick_prox(fn.quadratic(matrix(lopsided), b[:N]), c, 2.0), expected)
    expected = c - np.linalg.pinv(WIDE) @ (WIDE @ c - b[:3])
    assert_allclose(quick_prox(fn.affine(matrix(WIDE[repeated]), b[repeated]), c, 1.0), expected)


@pytest.mark.parametrize("matrix", [A, WIDE], ids=["tall", "wide"])
def test_a_factored_prox_of_several_targets_holds_at_another_step(matrix):
    targets, v = matrix @ A[:2].T + 1, A[2:4].T
    found = quick_jit(lambda f: f.factor(0.1).prox(v, 3.0))(fn.least_squares(matrix, targets))
    expected = np.linalg.solve(np.eye(N) + 3 * matrix.T @ matrix, v + 3 * matrix.T @ targets)
    assert_allclose(found, expected)


def conditioned(digits, m=60, n=20):
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((k, n)))[0] for k in (m, n))
    return np.float32(U * np.logspace(digits, 0, n) @ V)


def test_least_squares_in_float32_does_not_square_the_condition_number():
    matrix, v = conditioned(4), np.ones(20, np.float32)
    found = prox(fn.least_squares(matrix, np.zeros(60, np.float32)), v, 1.0)
    assert_allclose(
        found, np.linalg.solve(np.eye(20) + np.float64(matrix).T @ matrix, v), atol=1e-3
    )


@pytest.mark.parametrize("loss", [fn.logistic, fn.huber])
def test_the_inner_solve_copes_with_long_steps_and_far_points(loss):
    matrix = np.float64(conditioned(2))
    f = loss(matrix, np.sign(matrix[:, 0]))
    for gamma, size in [(1e-8, 1), (1, 1), (1, 1e3), (1e3, 1), (1e2, 1e2)]:
        v = size * np.cos(np.arange(20.0))
        p = prox(f, v, gamma)
        assert_allclose(p + gamma * f.value_and_grad(p)[1], v, atol=1e-7 * size)


def test_losses_do_not_overflow():
    both = quick_jit(lambda f, x: f.value_and_grad(x))
    value, gradient = both(fn.logistic(np.float32([[1], [-1]]), [1, 1]), np.float32([1e30]))
    assert_allclose([value, gradient[0]], [5e29, 0.5], rtol=1e-6)
    value, gradient = both(fn.multinomial(np.float32([[1]]), [1]), np.float32([[1e30, 0]]))
    assert_allclose([value, *gradient[0]], [1e30, 1, -1], rtol=1e-6)


def test_the_larger_of_any_two_labels_is_positive():
    for labels in (SIGNS > 0, SIGNS + 3, (SIGNS + 1) // 2):
        assert fn.logistic(A, labels).target.tolist() == SIGNS.tolist()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_long_total_variation_prox_has_a_dual_certificate(dtype):
    """The sums `u` of `p − v` end at 0, stay within τ, and reach it with the sign of each jump."""
    rng, slack = np.random.default_rng(0), 2e4 * np.finfo(dtype).eps
    for v in (rng.standard_normal(5000), np.cumsum(rng.standard_normal(5000)), np.arange(5000) % 7):
        v = v.astype(dtype)
        p = np.asarray(prox(fn.total_variation(3.0), v, 1.0), float)
        u, jumps = np.cumsum(p - v), np.sign(np.diff(p))
        assert abs(u[-1]) < slack and np.abs(u).max() < 3 + slack and jumps.any()
        assert_allclose(u[:-1][jumps != 0], 3 * jumps[jumps != 0], atol=slack)


@pytest.mark.parametrize("g", [fn.simplex(), fn.l1_ball(), fn.halfspace(1.0, -1.0)])
def test_a_far_point_of_many_entries_projects_into_the_set_in_float32(g):
    v = np.float32(1000 + np.random.default_rng(0).standard_normal(20_000) / 100)
    p = prox(g, v, 1.0)
    assert jax.jit(g.__call__)(p) == 0
    assert_allclose(abs(np.sum(np.asarray(p, float))), 1, rtol=1e-3)


def test_one_huge_entry_costs_total_variation_no_digits_elsewhere():
    found = prox(fn.total_variation(0.125), np.float32([0, 1, 1e8, 1, 0]), 1.0)
    assert_allclose(found, [0.125, 1, 1e8, 1, 0.125], rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_total_variation_beside_huge_entries_is_that_beside_large_ones(dtype):
    """Past a certain jump only its sign matters, so a height of 1,000 in float64 is the oracle."""
    rng = np.random.default_rng(0)
    for _ in range(100):
        small = rng.standard_normal(41).astype(dtype)
        signs = rng.choice([-1, 0, 1], 41, p=[0.1, 0.8, 0.1])
        tau = (rng.random(40) * rng.choice([0, 0.1, 1, 3], 40)).astype(dtype)
        huge = np.where(signs, signs * 10 ** rng.uniform(6, 30), small).astype(dtype)
        large = np.where(signs, signs * 1e3, np.float64(small))
        found = prox(fn.total_variation(tau), huge, 1.0)
        expected = np.asarray(prox(fn.total_variation(np.float64(tau)), large, 1.0))
        assert np.all(np.abs(np.cumsum(expected - large)[:-1]) <= np.float64(tau) + 1e-9)
        assert_allclose(
            found[signs == 0], expected[signs == 0], atol=30 * np.finfo(dtype).eps + 1e-12
        )


@pytest.mark.parametrize(
    ("g", "v", "expected"),
    [
        (fn.simplex(), [0.25, 0.5, -1e8, 0.55], [0.15, 0.4, 0, 0.45]),
        (fn.simplex(), [1e8, 0.5, 1e8, 0.25], [0.5, 0, 0.5, 0]),
        (fn.l1_ball(), [-1e8, 0.5, 1e8, 0.25], [-0.5, 0, 0.5, 0]),
        (fn.linf(64.0), [1e8, 0.5, -1, 0.25], [1e8 - 64, 0.5, -1, 0.25]),
        (fn.group_l2(1.0, [0, 1, 1, 2]), [1e8, 3, 4, 0.5], [1e8, 2.4, 3.2, 0]),
    ],
)
def test_one_huge_entry_costs_a_threshold_no_digits_elsewhere(g, v, expected):
    assert_allclose(quick_prox(g, np.float32(v), 1.0), expected, rtol=3e-7)
