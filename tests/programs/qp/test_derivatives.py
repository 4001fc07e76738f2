"""Derivatives of `solve_qp`, against closed forms and finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import osop_jax as osop
from experiments.planted.qp_families import solve, stack
from experiments.qp_generators import QP
from osop_jax import Status
from tests.compiling import quick_jit
from tests.programs.qp.support import INF, small, stored

SLOPE = np.array([2, 1]) / 3


def outputs(solution):
    return jnp.r_[solution.x, solution.y, solution.y_bounds, solution.value]


def three_rows(A=((1, 1),), l=-INF, u=2.5, **changes):
    """The small problem, padded with free rows to the shape that `jacobians` is compiled for."""
    return small(**changes, A=A, l=l, u=u)._replace(
        A=np.pad(np.array(A, float), ((0, 3 - len(A)), (0, 0))),
        l=np.r_[np.full(len(A), l), [-INF] * (3 - len(A))],
        u=np.r_[np.full(len(A), u), [INF] * (3 - len(A))],
    )


@quick_jit
def _both_modes(problem):
    point, push = jax.linearize(lambda p: outputs(solve(p)), problem)
    flat, unflatten = ravel_pytree(problem)
    forward = jax.vmap(lambda d: push(unflatten(d)), out_axes=1)(jnp.eye(flat.size))
    (reverse,) = jax.vmap(jax.linear_transpose(push, problem))(jnp.eye(point.size))
    return jax.vmap(unflatten)(forward), reverse


def jacobians(problem, unique=True):
    """The derivatives of `(x, y, y_bounds, value)` in each datum, on which both modes agree.

    Unless the multipliers are `unique`, theirs may be NaN.
    """
    forward, reverse = jax.device_get(_both_modes(problem))
    for one, other in zip(forward, reverse, strict=True):
        sure = slice(None) if unique else [0, 1, -1]
        assert np.isfinite(one[sure]).all()
        assert_allclose(one[sure], other[sure], atol=1e-4)
    assert (np.isnan(forward.q) == np.isnan(reverse.q)).all()
    return forward


@pytest.mark.full
def test_infinite_bounds():
    found = jacobians(three_rows([[1, 1], [1, 0], [0, 1]], [-INF, -INF, -1], [2.5, INF, INF]))
    assert_allclose(found.u[:, 0], [*SLOPE, -4 / 3, 0, 0, 0, 0, -2], atol=1e-10)
    assert not np.c_[found.u[:, 1:], found.l, found.lb, found.ub].any()


def test_dependent_rows():
    found = jacobians(three_rows([[1, 1], [3, 3]], [-INF, 7.5], [2.5, 7.5]), unique=False)
    assert_allclose(found.u[:2] @ [1, 3, 0] + found.l[:2] @ [0, 3, 0], SLOPE, atol=1e-8)
    assert_allclose(found.q[:2], [[-1 / 6, 1 / 6], [1 / 6, -1 / 6]], atol=1e-8)


def test_a_vertex_with_too_many_rows():
    A = np.array([[1, 1], [1, 0], [0, 1]])
    found = jacobians(three_rows(A, u=[1, 0.5, 0.5]), unique=False)
    assert_allclose(found.u[:2] @ A, np.eye(2), atol=1e-8)
    assert_allclose(found.q[:2], 0, atol=1e-8)


def test_a_multiplier_that_is_not_unique_has_no_slope():
    """An SVM's dual with no free support vector. Any offset in an interval will do."""
    problem = three_rows([[1, -1]], 0, 0, q=[-1, -1], lb=0, ub=0.01)
    found = jacobians(problem, unique=False)
    assert_allclose(found.ub[:2].sum(axis=1), 1, atol=1e-8)
    assert np.isnan(found.ub[2]).all() and not found.ub[3:5].any()


def test_a_face_of_solutions():
    found = jacobians(three_rows(Q=np.zeros((2, 2)), q=[-1, -1], lb=0))
    assert_allclose([found.u[:2, 0].sum(), found.u[-1, 0]], [1, -1], atol=1e-8)


@pytest.mark.full
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_slight_tilt_along_a_face_does_not_send_the_derivative_along_it(dtype):
    """The costs are a multiple of the row. To scale them moves its multiplier alone."""
    rng = np.random.default_rng(0)
    row = rng.uniform(1, 2, 5).astype(dtype)
    tilts = np.logspace(np.log10(np.finfo(dtype).eps), -2, 30)
    directions = row + (tilts[:, None] * rng.normal(size=(30, 5))).astype(dtype)

    def solution(q):
        found = osop.solve_qp(np.zeros((5, 5), dtype), q, row[None], l=1.0, u=1.0)
        return found.x, found.y[0]

    along = jax.vmap(lambda direction: jax.jvp(solution, (row,), (direction,))[1])
    dx, dy = quick_jit(along)(directions)
    assert_allclose(dx, 0, atol=1e3 * np.finfo(dtype).eps ** 0.65)
    assert_allclose(dy, -1, atol=0.02)


@pytest.mark.full
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("kind", ["plain", "smoothed", "conic"])
def test_slightly_inconsistent_twin_rows_share_the_derivative_of_their_multipliers(kind, x64):
    rng = np.random.default_rng(0)
    rows = rng.uniform(1, 2, (300, 5))
    gaps = np.logspace(-16, -6, 300) if x64 else np.logspace(-8, -3, 300)
    directions = 1 + gaps[:, None] * rng.normal(size=(300, 2))

    def slopes(row, direction):
        A = jnp.stack([row, row])

        def multipliers(b):
            if kind == "conic":
                return osop.solve_conic(np.eye(5), row, A, b, osop.Cones(zero=2)).y
            smoothed = {"smoothing": 1e-4, "working_dtype": b.dtype} if kind == "smoothed" else {}
            return osop.solve_qp(np.eye(5), row, A, b, b, lb=-9.0, **smoothed).y

        return jax.jvp(multipliers, (jnp.ones(2),), (direction,))[1]

    with jax.enable_x64(x64):
        found = np.asarray(quick_jit(jax.vmap(slopes))(rows, directions))
    shares = -found * np.sum(rows**2, axis=1, keepdims=True)
    assert_allclose(shares.sum(axis=1), 1, atol=1e-2)
    assert_allclose(shares, 0.5, atol=1e-3 if x64 else 0.1)


@pytest.mark.parametrize("scale", [1, 0.1, 0.7, 3, 1e4])
def test_a_weakly_active_row_counts_as_slack(scale):
    found = jacobians(three_rows([[scale, scale]], u=4 * scale))
    assert not found.u.any()
    assert_allclose(found.q[:2], np.diag([-1 / 2, -1 / 4]), atol=1e-10)


@pytest.mark.parametrize(
    "changes",
    [
        {"u": -1, "lb": 0},
        {"q": [np.nan, 1]},
        {"A": [[INF, 1]]},
        {"Q": -np.eye(2)},
        {"Q": np.zeros((2, 2))},
    ],
)
def test_a_failed_solve_has_zero_derivative(changes):
    assert not ravel_pytree(jacobians(three_rows(**changes)))[0].any()


def regular(rng, condition=10.0, m=6, n=8):
    """A problem with each kind of active bound, all strictly, and the rows that bind.

    `condition` is that of the Hessian on the directions that those rows leave free.
    """
    x = rng.standard_normal(n)
    A = rng.standard_normal((m, n)) * (np.arange(m * n).reshape(m, n) % 5 > 0)
    C, y = np.r_[A, np.eye(n)], np.zeros(m + n)
    y[[0, 1, 2, m, m + 1]] = [1, -1, 1, 1, -1] * rng.uniform(0.5, 1, 5)
    basis = np.linalg.svd(C[y != 0])[2].T
    Q = basis * np.r_[np.ones(5), np.geomspace(1, 1 / condition, n - 5)] @ basis.T
    lower, upper = C @ x - (y >= 0), C @ x + (y <= 0)
    lower[2], lower[3], upper[4] = upper[2], -INF, INF
    return QP((Q + Q.T) / 2, -Q @ x - y @ C, A, lower[:m], upper[:m], lower[m:], upper[m:]), C[
        y != 0
    ]


@functools.cache
def differentiator(storage):
    pattern = regular(np.random.default_rng(0))[0]

    def solved(problem):
        return outputs(solve(stored(problem, storage, pattern), linear_solver=storage, tol=1e-10))

    @quick_jit
    def both_modes(problem, direction, weights):
        point, push = jax.linearize(solved, problem)
        return point, push(direction), jax.linear_transpose(push, problem)(weights)[0]

    return lambda *arguments: jax.device_get(both_modes(*arguments))


@pytest.mark.full
@pytest.mark.parametrize("datum", QP._fields)
@pytest.mark.parametrize("storage", ["dense", "sparse", "cg"])
def test_both_modes_against_finite_differences(storage, datum):
    rng = np.random.default_rng(QP._fields.index(datum))
    problem, weights, step = regular(rng)[0], rng.standard_normal(23), 1e-6
    direction = jax.tree.map(np.zeros_like, problem)
    getattr(direction, datum)[:] = rng.standard_normal(getattr(problem, datum).shape)
    direction.A[problem.A == 0] = 0
    direction.l[2] = direction.u[2] = direction.l[2] + direction.u[2]  # An equality stays one.

    def at(t):
        moved = jax.tree.map(lambda v, d: v + t * d, problem, direction)
        return differentiator(storage)(moved, direction, weights)

    expected, (_, forward, reverse) = (at(step)[0] - at(-step)[0]) / (2 * step), at(0)
    assert np.abs(expected).max() > 1e-3
    assert_allclose(forward, expected, rtol=1e-5, atol=1e-5)
    along = ravel_pytree(reverse)[0] @ ravel_pytree(direction)[0]
    assert_allclose(along, weights @ forward, rtol=1e-8)


@pytest.mark.full
@pytest.mark.parametrize(("storage", "condition"), [("dense", 1e7), ("sparse", 1e8), ("cg", 1e6)])
@pytest.mark.parametrize("seed", range(4))
def test_badly_conditioned(storage, condition, seed):
    rng = np.random.default_rng(seed)
    problem, active = regular(rng, condition)
    direction = jax.tree.map(np.zeros_like, problem)._replace(q=rng.standard_normal(8))
    free = np.linalg.svd(active)[2][len(active) :]
    assert np.linalg.cond(free @ problem.Q @ free.T) > condition / 2
    expected = -np.linalg.solve(free @ problem.Q @ free.T, free @ direction.q) @ free
    found = differentiator(storage)(problem, direction, np.zeros(23))[1][:8]
    assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("storage", ["dense", "sparse", "cg"])
@pytest.mark.parametrize("condition", [1e9, 1e10, 1e11, 1e12])
@pytest.mark.full
@pytest.mark.optimised
def test_worse_conditioned_is_right_or_nan(storage, condition):
    rng = np.random.default_rng(0)
    problem, active = regular(rng, condition)
    direction = jax.tree.map(np.zeros_like, problem)._replace(q=rng.standard_normal(8))
    free = np.linalg.svd(active)[2][len(active) :]
    expected = -np.linalg.solve(free @ problem.Q @ free.T, free @ direction.q) @ free
    found = differentiator(storage)(problem, direction, np.zeros(23))[1][:8]
    if not np.isnan(found).all():
        assert_allclose(found, expected, atol=1e-2 * np.abs(expected).max())


@pytest.mark.full
def test_a_failed_linear_solve_gives_nan(monkeypatch):
    monkeypatch.setattr("osop_jax.linalg.solvers.condensed._MAX_STEPS", 1)
    problem = regular(np.random.default_rng(0), condition=1e6, n=40)[0]
    start = quick_jit(solve)(problem)

    def total(q):
        solution = solve(problem._replace(q=q), init=start, linear_solver="cg", max_iter=0)
        return solution.x.sum(), solution.status

    gradient, status = quick_jit(jax.grad(total, has_aux=True))(problem.q)
    assert status <= Status.STALLED and np.isnan(gradient).all()


@pytest.mark.full
def test_second_order_in_all_four_orders():
    def found(theta):  # x₁ = (2 + 4u)/(θ + 4), since the row is active.
        problem = small()
        solution = solve(problem._replace(Q=jnp.diag(jnp.r_[theta, 4.0])))
        return jnp.r_[solution.x[0], solution.y, solution.value]

    modes = jax.jacfwd, jax.jacrev
    second = quick_jit(lambda t: [outer(inner(found))(t) for outer in modes for inner in modes])(
        2.0
    )
    assert_allclose(second, [[1 / 9, 4 / 9, -2 / 3]] * 4, atol=1e-9)


@pytest.mark.full
def test_bad_members_leave_a_shared_gradient_alone():
    problem = small(lb=0)

    def total(Q, q):
        batch = jax.vmap(lambda u: solve(problem._replace(Q=Q, q=q, u=u)))(u)
        return jnp.where(batch.success[:, None], batch.x, 0).sum(), batch.status

    u = np.array([2.5, -1, 5, np.nan])
    (in_Q, in_q), status = quick_jit(jax.grad(total, (0, 1), has_aux=True))(*problem[:2])
    assert status.tolist() == [
        Status.SOLVED,
        Status.PRIMAL_INFEASIBLE,
        Status.SOLVED,
        Status.INVALID_DATA,
    ]
    assert_allclose(in_q, [-0.5, -0.25], atol=1e-10)
    assert_allclose(np.diag(in_Q), [-1.5, -0.25], atol=1e-10)


def test_float32(float32):
    problem, active = regular(np.random.default_rng(0))
    single = jax.tree.map(lambda leaf: leaf[0], stack([problem], np.float32))
    found = quick_jit(jax.jacrev(lambda q: solve(single._replace(q=q)).x))(single.q)
    free = np.linalg.svd(active)[2][len(active) :]
    assert found.dtype == np.float32
    assert_allclose(found, -free.T @ np.linalg.solve(free @ problem.Q @ free.T, free), atol=1e-3)


@pytest.mark.full
def test_a_solve_inside_a_prox():
    def project(v, gamma):
        return osop.solve_qp(np.eye(2), -v, np.ones((1, 2)), u=1.0).x

    def found(c):
        halfplane = osop.functions.proximable(lambda x: 0.0, project)
        x = osop.solve(lambda x: jnp.sum((x - c) ** 2) / 2, halfplane, jnp.zeros(2), method="fbs").x
        return x, x

    jacobian, x = quick_jit(jax.jacrev(found, has_aux=True))(np.array([2.0, 1.0]))
    assert_allclose(x, [1, 0], atol=1e-5)
    assert_allclose(jacobian, [[0.5, -0.5], [-0.5, 0.5]], atol=1e-6)
