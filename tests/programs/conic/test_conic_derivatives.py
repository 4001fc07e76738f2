"""Derivatives of conic programs, against finite differences and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import osop_jax as osop
from experiments.planted.conic_families import FAMILIES, SETTINGS, moving, planted
from experiments.planted.conic_gradients import forward, outcomes, reverse
from experiments.planted.conic_runs import Run
from osop_jax.cones import psd
from tests.compiling import quick_jit

BALL = osop.Cones(second_order=[4])
BALL_ROWS = np.vstack([np.zeros(3), -np.eye(3)])


def outputs(solution):
    return jnp.concatenate([solution.x, solution.s, solution.y, solution.value[None]])


def along_a_line(cones, seed, n=12, wrap=lambda A: A, **keywords):
    """The outputs of a planted program, as all its data move along random directions."""
    data = planted(cones, "quadratic", seed, n=n)[:4]
    rng = np.random.default_rng(seed)
    moves = [rng.normal(size=part.shape) for part in data]
    moves[0] = moves[0] @ moves[0].T / n

    def solve(t):
        Q, q, A, b = (part + t * move for part, move in zip(data, moves, strict=True))
        Q = Q + jnp.eye(n)
        return outputs(osop.solve_conic(Q, q, wrap(A), b, cones, tol=1e-10, **keywords))

    return solve


@pytest.mark.full
def test_first_derivatives_in_both_modes_match_finite_differences():
    solve = along_a_line(FAMILIES["mixed"], 0)
    weights = np.random.default_rng(0).normal(size=jax.eval_shape(solve, 0.0).shape)

    @quick_jit
    def both_modes(t):
        values, linear = jax.linearize(solve, t)
        return values, linear(1.0), jax.linear_transpose(linear, t)(weights)[0]

    _, forward, reverse = both_modes(0.0)
    expected = (both_modes(1e-6)[0] - both_modes(-1e-6)[0]) / 2e-6
    assert np.abs(expected).max() > 1
    assert_allclose(forward, expected, rtol=1e-4, atol=1e-4)
    assert_allclose(reverse, weights @ forward, rtol=1e-8)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.full)])
@pytest.mark.parametrize("setting", SETTINGS)
def test_planted_gradients_are_right_at_any_scale_and_margin(setting, dtype):
    run = Run(reverse, FAMILIES["mixed"], dtype, jit=quick_jit)
    found = list(outcomes(run, SETTINGS[setting], 48))
    assert set(found) <= {"right", "NaN"}
    assert found.count("NaN") <= (setting == "all 4")


@pytest.mark.full
def test_planted_slopes_are_right_in_a_batch_that_shares_its_matrices():
    run = Run(forward, FAMILIES["second-order"], mode="shared", jit=quick_jit)
    assert set(outcomes(run, SETTINGS["all 2"], 48)) == {"right"}


@pytest.mark.full
def test_a_rough_solution_is_refined_for_its_derivative():
    solve = quick_jit(functools.partial(forward, FAMILIES["mixed"], tol=1e-3, method="conic_drs"))
    for seed in range(16):
        program = moving(FAMILIES["mixed"], seed, margin=1e-3)
        _, dx, _, status = solve(*program[:6])
        assert status == osop.Status.SOLVED
        assert_allclose(dx, program.dx, atol=1e-4)


@pytest.mark.full
@pytest.mark.parametrize("solver", ["sparse", "cg"])
def test_the_inside_of_cones_is_scaled_on_data_that_is_not_dense(solver):
    """The nearest point to `c·r` with `‖x‖² ≤ t ≤ r²`, which is `‖(1 − t, 2x)‖ ≤ 1 + t`."""
    cones = osop.Cones(nonnegative=1, second_order=[4])
    A = np.array([[0, 0, 1.0], [0, 0, -1], [0, 0, 1], [-2, 0, 0], [0, -2, 0]])
    rows = osop.sparse(A) if solver == "sparse" else osop.linear_operator(lambda x: A @ x, A.shape)
    r = 0.02 if solver == "sparse" else 20.0

    def nearest(c):
        data = np.diag([1.0, 1, 0]), -r * jnp.append(c, 0), rows, np.array([r**2, 1, 1, 0, 0])
        return osop.solve_conic(*data, cones, linear_solver=solver).x[0] / r

    assert_allclose(quick_jit(jax.grad(nearest))(np.array([3.0, 4])), [0.128, -0.096], rtol=1e-3)


def test_a_congruence_changes_neither_the_nearest_semidefinite_matrix_nor_its_gradient():
    cones = osop.Cones(psd=[3])

    def nearest(c, d):
        i, j = np.triu_indices(3)
        x = osop.solve_conic(np.eye(6), -c, -jnp.diag(d[i] * d[j]), np.zeros(6), cones).x
        return x @ np.arange(1.0, 7)

    def by_eigenvalues(c):
        values, U = jnp.linalg.eigh(psd.to_matrix(c))
        return psd.to_vector(U * jnp.maximum(values, 0) @ U.T) @ np.arange(1.0, 7)

    ours, exact = (quick_jit(jax.value_and_grad(f)) for f in (nearest, by_eigenvalues))
    for c in np.random.default_rng(0).normal(size=(30, 6)):
        found = ours(c, np.array([1e3, 1, 1e-3]))
        assert_allclose(np.hstack(found), np.hstack(exact(c)), atol=1e-4)


def nearest_in_ball(c, radius, **keywords):
    b = jnp.zeros(4, c.dtype).at[0].set(radius)
    Q = np.eye(3, dtype=c.dtype)
    return osop.solve_conic(Q, -c, BALL_ROWS.astype(c.dtype), b, BALL, **keywords)


def test_a_batch_in_float32_matches_a_closed_form_and_keeps_a_failure_to_itself():
    def loss(c, radius):
        solution = nearest_in_ball(c, radius, working_dtype=jnp.float32)
        return solution.x[0] + solution.value, (solution.status, solution.degenerate)

    def closed_form(c, radius):
        x = c * jnp.minimum(radius / jnp.linalg.norm(c), 1)
        return x[0] + x @ x / 2 - c @ x

    c = np.array([[3, 4, 1], [0.1, 0.2, 0], [0.6, 0.8, 0], [1, 1, 1], [np.nan, 0, 0]], np.float32)
    radius = np.array([2, 1, 1, -1, 1], np.float32)
    found, (status, degenerate) = quick_jit(jax.vmap(jax.grad(loss, (0, 1), has_aux=True)))(
        c, radius
    )
    expected = quick_jit(jax.vmap(jax.grad(closed_form, (0, 1))))(c[:2], radius[:2])
    assert status.tolist() == [0, 0, 0, osop.Status.PRIMAL_INFEASIBLE, osop.Status.INVALID_DATA]
    assert degenerate.tolist() == [False, False, True, False, False]
    for ours, exact in zip(found, expected, strict=True):
        assert ours.dtype == np.float32
        assert_allclose(ours[:2], exact, atol=2e-4)
        assert not ours[3:].any()


@pytest.mark.full
def test_second_derivatives_match_a_closed_form():
    c = np.array([3.0, 4, 1])
    found = quick_jit(jax.hessian(lambda c: nearest_in_ball(c, 2.0).x[0]))(c)
    assert_allclose(found, jax.hessian(lambda c: 2 * c[0] / jnp.linalg.norm(c))(c), atol=1e-7)


@pytest.mark.full
def test_redundant_constraints_leave_the_derivative_of_x_right():
    """The plane and the ball are each stated twice, so the multipliers are not unique."""
    cones = osop.Cones(zero=2, second_order=[4, 4])
    A = np.vstack([[0, 0, 1], [0, 0, 2], BALL_ROWS, BALL_ROWS])

    def nearest(t):
        ball = jnp.zeros(4).at[0].set(t[3])
        b = jnp.concatenate([t[4] * np.array([1, 2]), ball, ball])
        return osop.solve_conic(np.eye(3), -t[:3], A, b, cones).x

    def closed_form(t):
        return jnp.append(t[:2] * jnp.sqrt((t[3] ** 2 - t[4] ** 2) / (t[:2] @ t[:2])), t[4])

    t = np.array([3.0, 4, 1, 2, 0.5])
    found = quick_jit(jax.jacrev(nearest))(t)
    assert_allclose(found, quick_jit(jax.jacrev(closed_form))(t), atol=1e-6)


@pytest.mark.parametrize("mode", [jax.jacrev, pytest.param(jax.jacfwd, marks=pytest.mark.full)])
def test_a_multiplier_has_a_derivative_only_if_it_is_unique(mode):
    """The nearest point with `x₂ = 0.5` and `x₁ ≥ 0`, each stated twice, and `|x₀| ≤ 1`."""
    cones = osop.Cones(zero=2, nonnegative=2, second_order=[2])
    A = np.array([[0, 0, 1.0], [0, 0, 2], [0, -1, 0], [0, -3, 0], [0, 0, 0], [-1, 0, 0]])
    b = np.array([0.5, 1, 0, 0, 1, 0])

    def results(c):
        solution = osop.solve_conic(np.eye(3), -c, A, b, cones)
        return solution.x, solution.y, solution.y[:4] @ A[:4], solution.value

    dx, dy, d_force, d_value = quick_jit(mode(results))(np.array([3.0, -4, 2]))
    assert_allclose(dx, 0, atol=1e-8)
    assert_allclose(d_value, [-1, 0, -0.5], atol=1e-6)
    assert np.isnan(dy[:4]).all()
    assert_allclose(dy[4:], [[1, 0, 0], [-1, 0, 0]], atol=1e-6)
    if mode is jax.jacrev:  # The force of both rows together is unique.
        assert_allclose(d_force, np.diag([0, 1, 1]), atol=1e-6)


@pytest.mark.full
@pytest.mark.parametrize(
    ("cones", "solver"),
    [
        (osop.Cones(zero=1, second_order=[30] + [3] * 30), "sparse"),
        (osop.Cones(nonnegative=2, psd=[4]), "sparse"),
        (osop.Cones(zero=1, second_order=[5]), "cg"),
    ],
    ids=["expanded", "condensed", "matrix-free"],
)
def test_derivatives_on_data_that_is_not_dense(cones, solver):
    n = cones.size  # With fewer variables, the multipliers might not be unique.
    pattern = osop.sparse(np.ones((cones.size, n)))

    def wrap(A):
        if solver == "cg":
            return osop.linear_operator(lambda x: A @ x, A.shape)
        return pattern.with_values(A.ravel())

    solve = along_a_line(cones, 1, n, wrap, linear_solver=solver)
    sloped = quick_jit(lambda t: jax.jvp(solve, (t,), (1.0,)))
    expected = (sloped(1e-5)[0] - sloped(-1e-5)[0]) / 2e-5
    assert_allclose(sloped(0.0)[1], expected, rtol=1e-3, atol=1e-3 * np.abs(expected).max())


@pytest.mark.full
def test_smoothing_gives_the_exact_solution_with_the_slope_of_the_central_point():
    """Each variable has a cone to itself, so each central point is a minimum over one number."""
    cones = osop.Cones(nonnegative=1, second_order=[2], psd=[2], power=[0.5])
    A = -np.eye(9)[:, [0, 2, 4, 8]]
    b = np.array([0, 1, 0, 1, 0, 1, 1, 1, 0.0])
    q = np.array([1.0, 2, -3, 0.5])

    def solve(t, kappa):
        return osop.solve_conic(None, q * t, A, b, cones, smoothing=kappa).x

    def central(t, kappa):
        def minimiser(cost, barrier, limit):
            def objective(x):
                return t * cost * x + kappa * barrier(x)

            return minimize_scalar(objective, bounds=limit, options={"xatol": 1e-12}).x

        return np.array(
            [
                minimiser(q[0], lambda x: -np.log(x), (0, 9)),
                minimiser(q[1], lambda x: -np.log(1 - x**2) / 2, (-1, 1)),
                minimiser(q[2], lambda x: -np.log(1 - x**2 / 2), (-(2**0.5), 2**0.5)),
            ]
        )

    sloped = quick_jit(lambda kappa: jax.jvp(lambda t: solve(t, kappa), (1.0,), (1.0,)))
    for kappa in (1.0, 0.05):
        x, slope = sloped(kappa)
        assert_allclose(x, [0, -1, 2**0.5, -1], atol=1e-6)
        assert_allclose(
            slope[:3], (central(1.001, kappa) - central(0.999, kappa)) / 0.002, rtol=1e-2
        )
        assert slope[3] < 0
    assert_allclose(sloped(0.0)[1], 0, atol=1e-6)
