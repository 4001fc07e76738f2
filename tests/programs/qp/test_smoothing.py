"""Smoothed derivatives, against finite differences of a barrier solve written here in NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import osop_jax as osop
from experiments.qp_generators import QP
from tests.programs.qp.support import stored

N, M = 5, 6
INF = np.inf


def planted(seed):
    """A QP or an LP with every kind of row and bound, and a strictly feasible point."""
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(N, seed % 3 * 2))
    A = rng.normal(size=(M, N))
    inside = rng.uniform(-0.5, 0.5, N)
    l = A @ inside - rng.uniform(0.1, 1, M)
    u = A @ inside + rng.uniform(0.1, 1, M)
    l[0] = u[0] = A[0] @ inside
    l[1] = -INF
    u[2] = INF
    lb = np.r_[-INF, -np.ones(N - 1)]
    return QP(factor @ factor.T, 3 * rng.normal(size=N), A, l, u, lb, np.ones(N)), inside


def direction(seed):
    """A change of all the data that keeps the equality one."""
    rng = np.random.default_rng(1000 + seed)
    Q, *rest = (rng.normal(size=part.shape) for part in planted(seed)[0])
    change = QP(Q + Q.T, *rest)
    change.l[0] = change.u[0]
    return change


def central_point(problem, inside, kappa):
    """`x`, the objective and the multipliers, by damped Newton steps on the primal barrier."""
    Q, q, A, l, u, lb, ub = problem
    C = np.vstack([A, np.eye(q.size)])
    equal = np.r_[l, lb] == np.r_[u, ub]
    lower = np.where(equal, -INF, np.r_[l, lb])
    upper = np.where(equal, INF, np.r_[u, ub])
    x = inside + np.linalg.pinv(C[equal]) @ (np.r_[u, ub][equal] - C[equal] @ inside)
    Z = scipy.linalg.null_space(C[equal])
    for mu in np.geomspace(10, kappa, 12):
        for _ in range(200):
            above, below = 1 / (upper - C @ x), 1 / (C @ x - lower)
            gradient = Z.T @ ((Q @ x + q) / mu + C.T @ (above - below))
            hessian = Z.T @ (Q / mu + C.T * (above**2 + below**2) @ C) @ Z
            move = np.linalg.solve(hessian, -gradient)
            decrement = np.sqrt(abs(gradient @ move))
            x = x + Z @ move / (1 + decrement)
            if decrement < 1e-9:
                break
    y = kappa / (upper - C @ x) - kappa / (C @ x - lower)
    y[equal] = np.linalg.lstsq(C[equal].T, -(Q @ x + q + C.T @ y), rcond=None)[0]
    return np.r_[x, x @ (Q @ x / 2 + q), y]


def along(problem, change, t):
    return QP(*(part + t * move for part, move in zip(problem, change, strict=True)))


def expected_slope(seed, kappa, h=1e-5):
    problem, inside = planted(seed)
    ends = [central_point(along(problem, direction(seed), t), inside, kappa) for t in (h, -h)]
    return (ends[0] - ends[1]) / (2 * h)


def outputs(problem, kappa, **options):
    Q, q, A, l, u, lb, ub = problem
    found = osop.solve_qp(Q, q, A, l, u, lb=lb, ub=ub, smoothing=kappa, **options)
    return jnp.concatenate([found.x, found.value[None], found.y, found.y_bounds])


@jax.jit
def forward(problem, change, kappa):
    return jax.jvp(lambda data: outputs(data, kappa), (problem,), (change,))


@pytest.mark.parametrize("kappa", [3.0, 1e-1, 1e-3])
def test_the_derivative_is_that_of_the_central_point(kappa):
    for seed in range(9):
        _, slope = forward(planted(seed)[0], direction(seed), kappa)
        expected = expected_slope(seed, kappa)
        np.testing.assert_allclose(slope, expected, atol=1e-4 * np.abs(expected).max())


def test_the_solution_stays_exact_and_zero_gives_the_exact_derivative():
    problem, change = planted(2)[0], direction(2)
    exact, slope = forward(problem, change, 0.0)
    np.testing.assert_array_equal(forward(problem, change, 1.0)[0], exact)
    ends = [forward(along(problem, change, t), change, 0.0)[0] for t in (1e-6, -1e-6)]
    np.testing.assert_allclose(slope, (ends[0] - ends[1]) / 2e-6, atol=1e-6)
    np.testing.assert_allclose(forward(problem, change, 1e-12)[1], slope, atol=1e-6)


def test_the_units_of_the_data_do_not_matter():
    problem, change = planted(1)[0], direction(1)
    rows = np.logspace(-5, 5, M)

    def rescaled(data):
        A = rows[:, None] * data.A
        return QP(1e-7 * data.Q, 1e-7 * data.q, A, rows * data.l, rows * data.u, data.lb, data.ub)

    slope = forward(rescaled(problem), rescaled(change), 1e-8)[1]
    np.testing.assert_allclose(slope[:N], expected_slope(1, 0.1)[:N], rtol=1e-4, atol=1e-6)


def without_a_centre():
    """No interior between two rows, none on an equality, and solutions with no bound."""
    problem, _ = planted(0)
    A, l, u = problem.A.copy(), problem.l.copy(), problem.u.copy()
    A[2] = A[1]
    l[2] = u[1]
    yield problem._replace(A=A, l=l)
    A, l, u = np.zeros((M, N)), np.full(M, -INF), np.full(M, INF)
    A[0, 1:3] = 1
    l[0] = u[0] = 2.0
    yield problem._replace(q=-np.ones(N), A=A, l=l, u=u)
    yield problem._replace(q=np.r_[0.0, problem.q[1:]], A=A, l=l - 1, u=u - 1)


@pytest.mark.parametrize("kappa", [1.0, 1e-3, 1e-6])
@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.full)])
def test_without_a_central_point_the_derivative_is_nan(kappa, dtype):
    for problem in without_a_centre():
        exact, slope = forward(*jax.tree.map(dtype, (problem, direction(0), kappa)))
        assert np.isfinite(exact).all()
        assert np.isnan(slope[:N]).all()


@pytest.mark.parametrize("kappa", [-1.0, np.nan, INF])
def test_a_bad_kappa_is_refused_or_if_traced_gives_nan(kappa):
    with pytest.raises(ValueError, match="`smoothing` must"):
        outputs(planted(0)[0], kappa)
    assert np.isnan(forward(planted(0)[0], direction(0), kappa)[1][:N]).all()


@pytest.mark.full
@pytest.mark.parametrize("kappa", [1.0, 1e-2, 1e-4])
def test_float32(kappa):
    for seed in range(9):
        _, slope = forward(*jax.tree.map(np.float32, (planted(seed)[0], direction(seed), kappa)))
        expected = forward(planted(seed)[0], direction(seed), kappa)[1]
        assert slope.dtype == np.float32
        np.testing.assert_allclose(slope, expected, atol=2e-3 * np.abs(expected).max())


@pytest.mark.full
@pytest.mark.parametrize("storage", ["dense", "sparse", "cg"])
def test_reverse_mode_in_a_batch_with_a_member_that_fails(storage):
    problem, change = planted(1)[0], direction(1)
    weights = np.random.default_rng(0).normal(size=2 * N + M + 1)

    def loss(t, shift):
        moved = along(problem, change, t)
        moved = stored(moved._replace(q=moved.q + shift), storage, problem)
        return weights @ outputs(moved, 0.1, linear_solver=storage)

    slopes = jax.jit(jax.vmap(jax.grad(loss), (None, 0)))(0.0, np.array([0, np.nan]))
    np.testing.assert_allclose(slopes, [weights @ expected_slope(1, 0.1), 0], rtol=1e-5)


@pytest.mark.full
def test_second_derivatives():
    (problem, inside), change = planted(2), direction(2)

    def x(t):
        return outputs(along(problem, change, t), 0.1)

    h = 2e-4
    points = [central_point(along(problem, change, t), inside, 0.1) for t in (h, 0, -h)]
    expected = (points[0] - 2 * points[1] + points[2]) / h**2
    found = jax.jit(jax.jacfwd(jax.jacrev(x)))(0.0)
    np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())


@pytest.mark.full
def test_soft_rows_are_smoothed_through_their_slacks():
    (Q, q, A, _, u, lb, ub), inside = planted(1)
    u = np.where(np.isfinite(u), u - 1.5, 0)
    w = np.linspace(0.5, 3, M)

    def centre(t):
        by_hand = QP(
            scipy.linalg.block_diag(Q, np.zeros((M + 1, M + 1))),
            np.r_[q, w + t, 0],
            np.c_[A, -np.eye(M), np.zeros(M)],
            np.full(M, -INF),
            u + t,
            np.r_[lb, np.zeros(M + 1)],
            np.r_[ub, np.full(M, INF), 0],
        )
        return central_point(by_hand, np.r_[inside, np.full(M, 9.0), 0], 0.1)[:N]

    def x(t):
        return osop.solve_qp(Q, q, A, u=u + t, lb=lb, ub=ub, penalty=w + t, smoothing=0.1).x

    expected = (centre(1e-5) - centre(-1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jit(jax.jacrev(x))(0.0), expected, atol=1e-6)


def test_the_forward_pass_does_not_pay():
    def program(kappa):
        solve = functools.partial(outputs, kappa=kappa)
        return jax.jit(solve).lower(planted(0)[0]).as_text().count("stablehlo.while")

    assert program(0.1) == program(None)
