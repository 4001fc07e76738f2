"""The GPU's route gives the CPU's answers and gradients, and seldom waits for the host."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import osop_jax as osop
from experiments.gpu.waits import tally
from experiments.planted.conic_families import planted
from tests.compiling import quick_jit

CONES = osop.Cones(zero=1, nonnegative=2, second_order=[3, 4])
SIZE, M, N = 64, 14, 8


def qp(Q, q, A, u):
    solution = osop.solve_qp(Q, q, A, u=u)
    return solution.x[0], solution


def conic(Q, q, A, b, **options):
    solution = osop.solve_conic(Q, q, A, b, CONES, **options)
    return solution.x[0], solution


def qps(dtype, *batch):
    """With columns whose sizes differ widely."""
    rng = np.random.default_rng(0)
    columns = 10.0 ** np.linspace(-2, 2, N)
    root = rng.normal(size=(*batch, 2 * N, N)) * columns
    q = 20 * columns * rng.normal(size=(*batch, N))
    A = rng.normal(size=(*batch, M, N)) * columns
    return [v.astype(dtype) for v in (root.mT @ root, q, A, rng.random((*batch, M)))]


def conic_program(dtype):
    Q, *rest = planted(CONES, "quadratic", 1, n=N)[:4]
    return [v.astype(dtype) for v in (Q + np.eye(N), *rest)]


@pytest.mark.full
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("solve", "make"), [(qp, qps), (conic, conic_program)])
def test_both_routes_give_the_same_answer_and_gradient(solve, make, dtype):
    found = {}
    for route in ("cpu", "gpu"):
        with osop.route_for(route):
            slopes, solution = quick_jit(jax.grad(solve, (1, 3), has_aux=True))(*make(dtype))
        assert solution.success
        found[route] = solution.x, solution.y, *slopes
    accuracy = 1e-8 if dtype == np.float64 else 2e-3
    for ours, expected in zip(found["gpu"], found["cpu"], strict=True):
        assert np.abs(expected).max() > 0
        assert_allclose(ours, expected, atol=accuracy * np.abs(expected).max())


@pytest.mark.full
def test_a_batch_with_its_own_matrices_waits_as_its_slowest_member_does():
    with osop.route_for("gpu"):
        (_, solution), counts = tally(jax.vmap(qp), *qps(np.float64, SIZE))
    assert solution.success.all()
    assert solution.iterations.min() > 1  # No member was finished by pivots.
    assert counts.host_calls == 0
    assert counts.waits <= 11 * solution.iterations.max()


def test_splitting_waits_for_its_checks_and_not_for_its_iterations():
    def solve(*data):
        return conic(*data, method=osop.methods.conic_drs(), tol=0, max_iter=500)

    with osop.route_for("gpu"):
        (_, solution), counts = tally(solve, *conic_program(np.float64))
    assert solution.iterations == 500
    assert solution.residual < 1e-6
    assert counts.host_calls == 0
    assert counts.waits <= 500 / 3
