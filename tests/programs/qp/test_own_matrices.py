"""A large batch of small QPs starts with a dual active-set method."""

import jax
import numpy as np
import pytest

from experiments.bench.qp_checks import kkt_residual
from experiments.planted.qp_families import solve
from experiments.qp_generators import QP
from osop_jax import Status
from tests.compiling import quick_jit

SIZE, M, N = 99, 14, 8
solve_all = quick_jit(jax.vmap(solve))
solve_shared = quick_jit(jax.vmap(solve, (QP(None, 0, None, 0, 0, 0, 0),)))


def batch(decades):
    """With an equality, a repeated row, two-sided rows and bounds, in units that differ."""
    rng = np.random.default_rng(0)
    root, A = rng.normal(size=(SIZE, N, N)), rng.normal(size=(SIZE, M, N))
    A[:, 1] = A[:, 2]
    inside = rng.normal(size=(SIZE, N))
    l, u = np.einsum("bij,bj->bi", A, inside) + rng.random((2, SIZE, M)) * [[[-1]], [[1]]]
    l[:, 0] = u[:, 0] = np.sum(A[:, 0] * inside, axis=1)
    l[:, M // 2 :] = -np.inf
    lb, ub = inside - 0.3, np.where(np.arange(N) % 2, inside + 0.3, np.inf)
    rows, columns = (10.0 ** rng.uniform(-decades, decades, (SIZE, k)) for k in (M, N))
    Q = columns[:, :, None] * (root @ root.mT + 0.1 * np.eye(N)) * columns[:, None]
    A = rows[:, :, None] * A * columns[:, None]
    q = 5 * columns * rng.normal(size=(SIZE, N))
    return QP(Q, q, A, rows * l, rows * u, lb / columns, ub / columns)


def worst_residual(problems, solution, members):
    parts = jax.device_get((solution.x, solution.y, solution.y_bounds))
    return max(kkt_residual(QP(*(v[i] for v in problems)), *(v[i] for v in parts)) for i in members)


@pytest.mark.parametrize("decades", [0, 3])
@pytest.mark.parametrize(
    ("dtype", "accuracy"),
    [(np.float64, 1e-9), pytest.param(np.float32, 1e-3, marks=pytest.mark.full)],
)
def test_nearly_all_members_need_one_factorisation(dtype, accuracy, decades):
    problems = batch(decades)
    solution = solve_all(jax.tree.map(dtype, problems))
    assert solution.success.all()
    assert worst_residual(problems, solution, range(SIZE)) <= accuracy
    assert np.mean(solution.iterations == 1) > 0.8


def test_members_that_it_cannot_solve_get_their_own_verdicts():
    problems = batch(0)
    Q, q, _, l, u, lb, ub = problems
    l[0, 1], u[0, 1] = u[0, 2] + 1, np.inf
    Q[1] = Q[2] = np.outer(q[1], q[1])
    l[2], u[2], lb[2], ub[2] = -np.inf, np.inf, -np.inf, np.inf
    Q[3] *= -1
    q[4, 0] = np.nan
    solution = solve_all(problems)
    assert solution.status[:5].tolist() == [
        Status.PRIMAL_INFEASIBLE,
        Status.SOLVED,
        Status.DUAL_INFEASIBLE,
        Status.NON_CONVEX,
        Status.INVALID_DATA,
    ]
    assert worst_residual(problems, solution, [1, *range(5, SIZE)]) <= 1e-6


@pytest.mark.parametrize("decades", [0, 3])
def test_members_that_share_matrices_pivot_from_one_basis(decades):
    """`Q` is singular, but not along what the equality allows. That one needs no pivot."""
    Q, q, A, l, u, lb, ub = (part[0] for part in batch(decades))
    normal = np.linalg.solve(Q, A[0])
    Q = Q - np.outer(A[0], A[0]) / (A[0] @ normal)
    rng = np.random.default_rng(1)
    q = q * rng.normal(size=(SIZE, N))
    l, u, lb, ub = (np.tile(bound, (SIZE, 1)) for bound in (l, u, lb, ub))
    q[0] = np.nan
    l[1, 3], u[1, 3] = 1e9 * np.abs(A[3]).sum(), np.inf
    lb[1], ub[1] = -1e4, 1e4
    l[2, 1:], u[2, 1:], lb[2], ub[2] = -np.inf, np.inf, -np.inf, np.inf
    solution = solve_shared(QP(Q, q, A, l, u, lb, ub))

    assert solution.status[:2].tolist() == [Status.INVALID_DATA, Status.PRIMAL_INFEASIBLE]
    assert np.all(solution.iterations[2:] == 1) and solution.evaluations[2] == 1
    problems = QP([Q] * SIZE, q, [A] * SIZE, l, u, lb, ub)
    assert worst_residual(problems, solution, range(2, SIZE)) <= 1e-9
