"""Soft rows, against the same model in CVXPY, closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import osop_jax as osop
from experiments.planted import qp_families, qp_gradients
from experiments.qp_generators import QP
from osop_jax import Status
from tests.compiling import quick_jit
from tests.programs.qp.support import stored

N, M = 6, 10
INF = np.inf


def conflicting(seed, size=1.0):
    """One-sided, two-sided, equal and crossed bounds, with hard, soft and weightless rows."""
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(N, seed % 3 * 3))
    centres = 2 * rng.normal(size=M)
    l = centres - rng.uniform(0, 0.5, M)
    u = centres + rng.uniform(0, 0.5, M)
    l[:2] = -INF
    u[2] = INF
    l[3:5] = u[3:5]
    l[5] = u[5] + 1
    penalty = size * rng.uniform(0.5, 2, M)
    penalty[[0, 3]] = INF
    penalty[6] = 0
    A = rng.normal(size=(M, N))
    box = np.full(N, 5.0)
    return QP(factor @ factor.T, rng.normal(size=N), A, l, u, -box, box), penalty


def solve(problem, penalty, **options):
    Q, q, A, l, u, lb, ub = problem
    return osop.solve_qp(Q, q, A, l, u, lb=lb, ub=ub, penalty=penalty, **options)


compiled = jax.jit(solve)


def by_cvxpy(problem, penalty):
    cp = pytest.importorskip("cvxpy")
    Q, q, A, l, u, lb, ub = problem
    x = cp.Variable(N)
    objective = cp.quad_form(x, cp.psd_wrap(Q)) / 2 + q @ x
    constraints = [lb <= x, x <= ub]
    for sign, bound in ((1, u), (-1, l)):
        soft = np.isfinite(bound) & np.isfinite(penalty)
        hard = np.isfinite(bound) & ~soft
        objective += penalty[soft] @ cp.pos(sign * (A[soft] @ x - bound[soft]))
        constraints.append(sign * (A[hard] @ x - bound[hard]) <= 0)
    value = cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL")
    return x.value, value


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.full)])
def test_soft_rows_agree_with_cvxpy(dtype):
    tol = 1e-6 if dtype is np.float64 else 1e-3
    for seed, size in enumerate([1, 1, 1, 1e-2, 10, 100, 1e3]):
        problem, penalty = conflicting(seed, size)
        x, value = by_cvxpy(problem, penalty)
        found = compiled(*jax.tree.map(dtype, (problem, penalty)))
        assert found.success and found.x.dtype == dtype
        np.testing.assert_allclose(found.value, value, rtol=tol)
        np.testing.assert_allclose(found.x, x, atol=100 * tol)
        forces = problem.Q @ found.x + problem.q + problem.A.T @ found.y + found.y_bounds
        np.testing.assert_allclose(forces, 0, atol=tol * max(size, 1))
        assert np.all(np.abs(found.y) <= penalty * (1 + tol) + tol)


def test_the_units_of_a_row_do_not_matter():
    problem, penalty = conflicting(2)
    rows = np.logspace(-6, 6, M)
    rescaled = problem._replace(A=rows[:, None] * problem.A, l=rows * problem.l, u=rows * problem.u)
    found = compiled(rescaled, penalty / rows)
    np.testing.assert_allclose(found.x, compiled(problem, penalty).x, atol=1e-7)


@pytest.mark.parametrize("size", [1e3, 1e9, 1e19, INF])
def test_a_penalty_above_the_multiplier_gives_the_hard_solution(size):
    problem = conflicting(2)[0]._replace(Q=np.eye(N), q=-np.ones(N), A=np.eye(M, N))
    found = compiled(problem._replace(l=np.full(M, -INF), u=np.full(M, 0.25)), np.full(M, size))
    assert found.success
    np.testing.assert_allclose(found.x, 0.25, atol=1e-7)
    np.testing.assert_allclose(found.y[:N], 0.75, atol=1e-6)


@quick_jit
@jax.vmap
def gradients_and_solutions(problem, penalty):
    return qp_gradients.gradient_and_solution(problem, penalty=penalty)


@pytest.mark.full
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("gap", "penalty"),
    [*((1, size) for size in (1e4, 1e9, 1e12, 1e15)), *((-1, size) for size in (1e2, 1e4, 1e9))],
)
def test_a_large_penalty_leaves_the_rest_alone(gap, penalty, dtype):
    """Two more rows are both slack, or both violated. Then their forces cancel."""
    rng = np.random.default_rng(0)
    problems, expected = [], []
    for _ in range(32):
        hard = jax.tree.map(dtype, qp_gradients.strictly_complementary(rng, 1e-2, 8, 10))
        x, gradient = qp_gradients.reference(hard)
        row = rng.standard_normal(10)
        l, u = np.r_[hard.l, -INF, row @ x - gap], np.r_[hard.u, row @ x + gap, INF]
        problems.append(hard._replace(A=np.vstack([hard.A, row, row]), l=l, u=u))
        expected.append((x, gradient))
    batch = qp_families.stack(problems, dtype)
    gradients, found = gradients_and_solutions(batch, np.full(32, penalty, dtype))
    assert found.success.all()
    np.testing.assert_allclose(found.x, [x for x, _ in expected], atol=2e-3)
    np.testing.assert_allclose(gradients, [gradient for _, gradient in expected], atol=1e-4)


def test_hard_rows_that_conflict_get_a_certificate_without_the_soft_ones():
    problem, penalty = conflicting(2)
    problem.A[0] = problem.A[3]
    problem.u[0] = problem.l[3] - 1
    found = compiled(problem, penalty)
    assert found.status == Status.PRIMAL_INFEASIBLE
    np.testing.assert_allclose(found.certificate.y, np.eye(M)[0] - np.eye(M)[3], atol=1e-8)
    assert found.certificate.y_bounds.shape == found.certificate.x.shape == (N,)


def test_a_penalty_too_small_to_stop_a_ray():
    bounds = np.zeros(M), np.ones(M), np.zeros(N), np.full(N, INF)
    problem = QP(np.zeros((N, N)), -np.eye(N)[0], 4 * np.eye(M, N), *bounds)
    assert compiled(problem, np.full(M, 0.3)).success
    found = compiled(problem, np.full(M, 0.2))
    assert found.status == Status.DUAL_INFEASIBLE
    assert found.certificate.x[0] == found.x[0] == pytest.approx(1)


@pytest.mark.parametrize("bad", [-1.0, np.nan, -INF])
def test_a_bad_penalty_is_refused_or_if_traced_gets_a_status(bad):
    problem, penalty = conflicting(0)
    penalty[1] = bad
    with pytest.raises(ValueError, match="`penalty` must be 0 or more"):
        solve(problem, penalty)
    found = compiled(problem, penalty)
    assert found.status == Status.INVALID_DATA
    assert "penalty" in found.message


def test_a_penalty_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"`penalty` must be a number or have shape \(10,\)"):
        solve(conflicting(0)[0], np.ones(N))


def test_crossed_bounds_stay_invalid_on_a_hard_row():
    problem, penalty = conflicting(0)
    penalty[5] = INF
    assert "exceeds its upper bound" in compiled(problem, penalty).message


@pytest.mark.full
@pytest.mark.parametrize(
    ("storage", "method"),
    [("sparse", None), ("cg", None), ("dense", "os_secant_admm"), ("sparse", "rb_admm")],
)
def test_every_storage_and_method(storage, method):
    problem, penalty = conflicting(2)
    found = solve(stored(problem, storage), penalty, linear_solver=storage, method=method)
    np.testing.assert_allclose(found.x, by_cvxpy(problem, penalty)[0], atol=1e-4)


@pytest.mark.full
def test_warm_starts_and_history_are_in_the_users_shapes():
    problem, penalty = conflicting(2)
    first = solve(problem, penalty, history="full", max_iter=50)
    history = first.history.trimmed()
    np.testing.assert_allclose(history.x[-1], first.x)
    np.testing.assert_allclose(history.value[-1], first.value)
    assert solve(problem, penalty, init=first).iterations == 0
    assert solve(problem._replace(q=problem.q + 1e-3), penalty, init=first).iterations == 1
    assert solve(problem, penalty, init=(first.x, first.y)).iterations == 0
    loose = problem._replace(l=np.full(M, -9.0), u=np.full(M, 9.0))
    hard = solve(loose, None, init=first)
    assert hard.success and solve(loose, 100.0, init=hard).iterations == 0


@pytest.mark.full
def test_derivatives_in_all_the_data_and_in_the_penalty():
    data = conflicting(2)
    rng = np.random.default_rng(0)
    change = jax.tree.map(lambda part: rng.normal(size=part.shape), data)
    change[0].l[3:5] = change[0].u[3:5]
    change[1][6] = 1.0  # From zero, a penalty can only grow.
    weights = rng.normal(size=N + M + 1)

    def loss(found):
        return weights @ jnp.concatenate([found.x, found.y, found.value[None]])

    def moved(t):
        return jax.tree.map(lambda part, move: part + t * move, data, change)

    def two_members(t):
        """The second is not valid, and must add nothing to the gradient."""
        problem, penalty = moved(t)
        batch = jax.vmap(lambda sign: loss(solve(problem, sign * penalty)))(jnp.array([1, -1]))
        return batch.sum()

    here, near, far = (loss(compiled(*moved(t))) for t in (0, 1e-5, 2e-5))
    expected = (4 * near - far - 3 * here) / 2e-5
    np.testing.assert_allclose(jax.jit(jax.grad(two_members))(0.0), expected, rtol=1e-5)


@pytest.mark.full
def test_a_problem_without_rows():
    found = osop.solve_qp([[2.0]], [-6.0], ub=1.0, penalty=1.0)
    np.testing.assert_allclose([found.x[0], found.y_bounds[0]], [1, 4])


def test_strict_promotion_and_a_scan():
    problem, _ = conflicting(2)

    def total(penalty, kappa):
        def step(last, scale):
            new = solve(problem, scale * penalty, smoothing=kappa, init=last)
            return new, new.value

        return jax.lax.scan(step, solve(problem, penalty), jnp.ones(2))[1].sum()

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(jax.grad(total), jnp.ones(M), 0.1).shape == (M,)
