"""`solve_admm` against exact proxes, a QP solver and finite differences."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO

import osop_jax as osop
from osop_jax import Status, functions

pytestmark = pytest.mark.filterwarnings("ignore::osop_jax.SolveWarning")

N = 12
D = np.diff(np.eye(N), axis=0)
_rng = np.random.default_rng(0)
SIGNAL = np.repeat([1.0, -1, 2], 4) + 0.3 * _rng.standard_normal(N)
DESIGN = _rng.standard_normal((8, N))
TARGET = DESIGN @ SIGNAL


@jax.jit
def denoised(signal, tau):
    return functions.total_variation(tau).prox(signal, 1.0)


def fit(signal, weight=1.0):
    return functions.scaled(functions.shifted(functions.squared_l2(), signal), weight)


def denoise(signal, tau, weight=1.0, **options):
    return osop.solve_admm(fit(signal, weight), functions.l1(weight * tau), D, **options)


@pytest.mark.full
@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 1000),
    tau=st.sampled_from([0.0, 1e-7, 0.05, 1.0, 1e4]),
    scale=st.integers(-12, 12),
    weight=st.integers(-12, 12),
)
def test_denoising_at_any_scale(seed, tau, scale, weight):
    signal, scale = np.random.default_rng(seed).standard_normal(N).cumsum(), 10.0**scale
    solution = denoise(scale * signal, scale * tau, 10.0**weight)
    assert solution.success and solution.iterations < 500
    np.testing.assert_allclose(solution.x / scale, denoised(signal, tau), atol=3e-5)


def user_fit(signal):
    def solve(v, gamma):
        return jnp.linalg.solve(jnp.eye(N) + gamma * D.T @ D, signal + gamma * v @ D)

    return osop.subproblem(lambda x: jnp.sum((x - signal) ** 2) / 2, solve)


FORMS = {
    "identity matrix": lambda: (fit(SIGNAL), functions.l1(0.5), D, -np.eye(N - 1), np.zeros(N - 1)),
    "scaled constraint": lambda: (fit(SIGNAL), functions.l1(0.5), 1e4 * D, -1e4, 0),
    "BCOO": lambda: (functions.quadratic(np.eye(N), -SIGNAL), functions.l1(0.5), BCOO.fromdense(D)),
    "callable": lambda: (lambda x: jnp.sum((x - SIGNAL) ** 2) / 2, functions.l1(0.5), D),
    "own solver": lambda: (user_fit(SIGNAL), functions.l1(0.5), D),
    "prox with a matrix": lambda: (
        fit(SIGNAL),
        functions.l1(0.5 * np.linspace(1, 2, N - 1)),
        D,
        -np.diag(np.linspace(1, 2, N - 1)),
    ),
}


@pytest.mark.full
@pytest.mark.parametrize("form", FORMS)
def test_every_way_to_state_the_problem(form):
    solution = osop.solve_admm(*FORMS[form]())
    assert solution.success
    np.testing.assert_allclose(solution.x, denoised(SIGNAL, 0.5), atol=1e-5)


@pytest.mark.full
@pytest.mark.parametrize("kind", ["sparse", "operator"])
def test_a_long_signal_and_its_derivative_with_the_quadratic_second(kind):
    n = 700
    signal = np.repeat(_rng.standard_normal(7), 100) + np.random.default_rng(1).standard_normal(n)
    matrix = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
    matrix = matrix if kind == "sparse" else osop.linear_operator(jnp.diff, (n - 1, n))
    psi = functions.least_squares(sp.eye_array(n), signal)

    def solve(tau):
        return osop.solve_admm(functions.l1(tau), psi, -1, matrix, tol=1e-9).z

    found = jax.jvp(solve, (3.0,), (1.0,))
    np.testing.assert_allclose(
        found, jax.jvp(lambda t: denoised(signal, t), (3.0,), (1.0,)), atol=1e-6
    )


@pytest.mark.full
def test_generalised_lasso_meets_its_optimality_conditions_and_restarts_at_once():
    arguments = functions.least_squares(DESIGN, TARGET), functions.l1(0.7), D
    solution = osop.solve_admm(*arguments, history="full", max_iter=2000)
    x, z, y = map(np.asarray, (solution.x, solution.z, solution.y))
    assert solution.success and 0 < np.count_nonzero(z) < N - 1
    np.testing.assert_allclose(D @ x, z, atol=1e-5)
    np.testing.assert_allclose((DESIGN @ x - TARGET) @ DESIGN + y @ D, 0, atol=1e-5)
    np.testing.assert_allclose(
        np.where(z == 0, np.clip(y, -0.7, 0.7), 0.7 * np.sign(z)), y, atol=1e-5
    )
    value = np.sum((DESIGN @ x - TARGET) ** 2) / 2 + 0.7 * np.abs(D @ x).sum()
    history = solution.history.trimmed()
    np.testing.assert_allclose([solution.value, -history.envelope[-1]], value, rtol=1e-5)
    assert history.preconditioner.shape == (solution.iterations + 1, N - 1)
    again = osop.solve_admm(*arguments, init=solution)
    assert again.success and again.iterations <= 1 and again.state[0] == solution.state[0]


@pytest.mark.full
def test_least_absolute_deviations_with_dependent_columns():
    A, b = DESIGN.T[:, [0, 1, 2, 2]], 1e6 * SIGNAL
    program = scipy.optimize.linprog(
        np.r_[np.zeros(4), np.ones(N)],
        np.block([[A, -np.eye(N)], [-A, -np.eye(N)]]),
        np.r_[b, -b],
        bounds=(None, None),
    )
    solution = osop.solve_admm(functions.zero(), functions.l1(), A, -1, b)
    assert solution.success
    assert np.abs(A @ solution.x - b).sum() == pytest.approx(program.fun, rel=1e-5)


@pytest.mark.full
def test_robust_pca_recovers_a_matrix_of_rank_one():
    rng = np.random.default_rng(0)
    low = np.outer(*rng.choice([-1.0, 1.0], (2, 20)))[:, :18]
    spikes = 5.0 * (rng.random(low.shape) < 0.04)
    arguments = functions.nuclear(), functions.l1(0.25), 1, 1, low + spikes
    solution = osop.solve_admm(*arguments)
    assert solution.success and solution.y.shape == low.shape
    np.testing.assert_allclose([solution.x, solution.z], [low, spikes], atol=1e-4)
    assert osop.solve_admm(*arguments, init=solution).iterations <= 1


def test_a_users_solver_of_matrices():
    def value(X):
        return jnp.sum((X - DESIGN) ** 2) / 2

    own = osop.subproblem(value, lambda V, gamma: (DESIGN + gamma * V) / (1 + gamma))
    solution = osop.solve_admm(own, functions.nonnegative(), 1, -1, np.zeros_like(DESIGN))
    np.testing.assert_allclose(solution.z, np.maximum(DESIGN, 0), atol=1e-5)


@pytest.mark.full
def test_small_violations_under_large_multipliers_do_not_pass_for_the_optimum():
    t = np.arange(300.0)
    signal = np.abs(t - 100) / 50 + 0.2 * np.random.default_rng(0).standard_normal(t.size)
    line = np.polyval(np.polyfit(t, signal, 1), t)
    optimum = np.sum((line - signal) ** 2) / 2

    def filtered(dtype):
        second = np.diff(np.eye(t.size, dtype=dtype), 2, axis=0)
        arguments = fit(dtype(signal)), functions.l1(1e5), second
        trend = osop.solve_admm(*arguments, max_iter=3000, working_dtype=dtype)
        return trend, np.abs(second @ trend.x - trend.z).max()

    exact, _ = filtered(np.float64)
    assert exact.success and exact.value == pytest.approx(optimum, rel=1e-6)
    np.testing.assert_allclose(exact.x, line, atol=1e-6)

    # Float32 meets the constraint to its tolerance, at a value that is clearly too low.
    rounded, violation = filtered(np.float32)
    assert violation < 1e-4 and rounded.value < 0.99 * optimum
    assert not rounded.success and "float64" in rounded.message


@pytest.mark.full
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_optimal_value_of_nearly_zero_is_recognised(dtype):
    phi = functions.quadratic(np.eye(N, dtype=dtype), -SIGNAL.astype(dtype))
    for share in (10, 1, 1 - 1e-5, 1 - 1e-3):
        tau = float(share * np.abs(SIGNAL).max())
        solution = osop.solve_admm(phi, functions.l1(tau), 1)
        assert solution.success and solution.iterations < 200
        np.testing.assert_allclose(solution.z, SIGNAL - np.clip(SIGNAL, -tau, tau), atol=1e-5)


@pytest.mark.full
def test_a_tiny_penalty_is_not_mistaken_for_none():
    solution = osop.solve_admm(functions.least_squares([[1.0, 2]], [4.0]), functions.l1(1e-6), 1)
    assert solution.success
    np.testing.assert_allclose(solution.x, [0, 2], atol=1e-5)


@pytest.mark.parametrize("gamma", [1e-30, 1e-9, 1e9, 1e30])
def test_an_extreme_penalty_does_not_pass_for_convergence(gamma):
    solution = denoise(SIGNAL, 0.5, method=osop.methods.admm(gamma), max_iter=500)
    assert not solution.success and np.isfinite(solution.x).all()


@pytest.mark.full
def test_problems_without_a_solution_do_not_succeed():
    def solve(lower, upper):
        phi = functions.quadratic(np.zeros((2, 2)), np.ones(2))
        psi = functions.box(np.array(lower, float), np.array(upper, float))
        return osop.solve_admm(phi, psi, np.ones((2, 2)), max_iter=5000)

    solvable = solve([0.5, 0], [1, 1])
    assert solvable.success and solvable.value == pytest.approx(0.5)

    # Both rows are x₁ + x₂, so they end halfway across the gap between their intervals.
    infeasible = solve([0, 2], [1, 3])
    assert infeasible.status == Status.PRIMAL_INFEASIBLE
    np.testing.assert_allclose(infeasible.certificate.y, [1, -1])
    assert np.abs(infeasible.x.sum() - infeasible.z).max() > 0.499 and infeasible.residual > 0.1

    unbounded = solve([-np.inf, -np.inf], [1, 1])
    assert unbounded.status in (Status.STALLED, Status.MAX_ITERATIONS)
    assert unbounded.value < 0 and unbounded.residual > 0.1


def tied(phi, psi, like, **options):
    """Minimise `φ(x) + ψ(x)` over vectors like the one given."""
    return osop.solve_admm(phi, psi, 1, -1, jnp.zeros_like(like), max_iter=20_000, **options)


@pytest.mark.full
@pytest.mark.parametrize(("dtype", "far"), [(np.float32, 1e6), (np.float64, 1e13)])
def test_far_off_sets_pass_only_if_they_meet(dtype, far):
    @jax.jit
    def solve(centres):
        first, second = (functions.shifted(functions.l2_ball(1.0), c) for c in centres)
        return tied(first, second, centres[0], working_dtype=dtype)

    for offset in (0, 1e2, 1e4, 1e5, far):
        apart = solve(np.array([[0, 0], [3, 0]], dtype) + dtype(offset))
        assert not apart.success, offset
        assert offset > 1e4 or apart.status == Status.PRIMAL_INFEASIBLE, offset
        meeting = solve(np.array([[0, 0], [1.5, 0]], dtype) + dtype(offset))
        assert meeting.status <= Status.STALLED, offset
        if meeting.success:
            assert np.abs(meeting.x - meeting.z).max() <= 8 * np.finfo(dtype).eps * (1 + offset)
        else:  # At 1e6, float32 has only 16 numbers along a radius.
            assert (dtype, offset) == (np.float32, 1e6) and "float64" in meeting.message
    assert dtype == np.float64 or "float64" in apart.message


@pytest.mark.full
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("form", ["entrywise", "least squares", "absolute"])
def test_one_large_entry_excuses_no_other(dtype, form):
    """Each form is least at the centre, so the solution is the centre clipped to the box."""

    @jax.jit
    def solve(weights, centre, lower, upper):
        phi = {
            "entrywise": functions.shifted(functions.squared_l2(weights), centre),
            "least squares": functions.least_squares(jnp.diag(weights**0.5), weights**0.5 * centre),
            "absolute": functions.shifted(functions.l1(weights), centre),
        }[form]
        return tied(phi, functions.box(lower, upper), centre, working_dtype=dtype)

    rng = np.random.default_rng(0)
    # The first entry's weight and place, and a factor on the whole objective.
    mild = [(1, 1, 1), (1e3, 1, 1), (1, 1, 1e-10), (1, 1, 1e10)]
    for case in [*mild, (1e8, 1, 1), (1e12, 1, 1), (1, 1e8, 1), (1e8, 1, 1e-10)]:
        weight, place, factor = case
        centre = rng.uniform(2, 5, 4) * [place, 1, 1, 1]
        lower = centre + np.array([-1e12, -1, 0.5, -2])
        upper = centre + np.array([1e12, 1, 2, -0.5])
        data = factor * np.array([weight, 1, 1, 1]), centre, lower, upper
        solution = solve(*(part.astype(dtype) for part in data))
        if solution.success:
            rtol = 5e-3 if dtype == np.float32 else 5e-5
            np.testing.assert_allclose(solution.z, np.clip(*data[1:]), rtol, err_msg=str(case))
        else:
            assert dtype == np.float32 and case not in mild, case
            assert "float64" in solution.message, case


@pytest.mark.full
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_linear_cost_of_any_size_reaches_its_corner(dtype):
    @jax.jit
    def solve(q):
        return tied(functions.quadratic(jnp.zeros((2, 2), dtype), q), functions.box(1.0, 2.0), q)

    for q in ([1, -1], [1e8, -1], [1e-10, -1e-10], [1, -1e-6], [1e12, -1e12]):
        solution = solve(np.array(q, dtype))
        assert solution.success, q
        np.testing.assert_allclose([solution.x, solution.z], [[1, 2], [1, 2]], atol=1e-3)


@pytest.mark.full
@pytest.mark.parametrize(("dtype", "tol"), [(np.float32, None), (np.float64, 1e-6)])
def test_the_rounding_of_a_factorisation_costs_no_solve(dtype, tol):
    rng = np.random.default_rng(0)
    for spread, noise in [(1, 1), (100, 0), (100, 100)]:
        M = rng.standard_normal((60, 20)) * np.geomspace(1, spread, 20)
        d = M @ rng.standard_normal(20) + noise * rng.standard_normal(60)
        phi = functions.least_squares(M.astype(dtype), d.astype(dtype))
        solution = osop.solve_admm(phi, functions.l1(0.0), 1, tol=tol, working_dtype=dtype)
        assert solution.success and (tol is None or solution.residual <= tol)
        np.testing.assert_allclose(solution.z, np.linalg.lstsq(M, d)[0], atol=2e-2)


def test_float32_stays_float32():
    signal = SIGNAL.astype(np.float32)
    solve = jax.jit(lambda s, tau: osop.solve_admm(fit(s), functions.l1(tau), D.astype(np.float32)))
    for offset, tau in [(0, 0.5), (0, 0.0), (0, 100.0), (1000, 0.5)]:
        solution = solve(signal + offset, tau)
        assert solution.success and solution.x.dtype == solution.value.dtype == np.float32
        np.testing.assert_allclose(
            solution.x - offset, denoised(SIGNAL, tau), atol=1e-2 if offset else 1e-3
        )


@pytest.mark.full
def test_derivatives_of_every_output_in_all_the_data():
    shapes = DESIGN, TARGET, np.array(0.7), D, -np.eye(N - 1), np.zeros(N - 1)
    rng = np.random.default_rng(2)
    directions = [rng.standard_normal((6, *np.shape(part))) for part in shapes]
    directions = [
        d * (np.arange(6) == k).reshape(-1, *[1] * (d.ndim - 1)) for k, d in enumerate(directions)
    ]

    def outputs(t):
        M, d, tau, A, B, b = (
            s + jnp.tensordot(t, d, 1) for s, d in zip(shapes, directions, strict=True)
        )
        s = osop.solve_admm(functions.least_squares(M, d), functions.l1(tau), A, B, b, tol=1e-12)
        return jnp.concatenate([s.x, s.z, s.y, s.value[None]])

    cotangent, zero = rng.standard_normal(3 * N - 1), jnp.zeros(6)

    @jax.jit
    def both_modes(t):
        value, linear = jax.linearize(outputs, t)
        return value, jax.vmap(linear)(jnp.eye(6)), jax.linear_transpose(linear, t)(cotangent)[0]

    expected = np.array([(both_modes(h)[0] - both_modes(-h)[0]) / 2e-5 for h in 1e-5 * np.eye(6)])
    _, forward, reverse = both_modes(zero)
    np.testing.assert_allclose(forward, expected, atol=1e-4, rtol=1e-4)
    np.testing.assert_allclose(reverse, expected @ cotangent, rtol=1e-4)


@pytest.mark.full
def test_derivatives_in_the_values_of_sparse_matrices():
    n = 80
    rng = np.random.default_rng(3)
    target = np.repeat(rng.standard_normal(8), 10) + 0.3 * rng.standard_normal(n)
    M = osop.sparse(sp.eye_array(n) + 0.2 * sp.eye_array(n, k=2))
    K = osop.sparse(sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n))
    directions = [rng.standard_normal(matrix.values.size) for matrix in (M, K)]

    def loss(t):
        moved = [
            dataclasses.replace(matrix, values=matrix.values + s * d)
            for matrix, s, d in zip((M, K), t, directions, strict=True)
        ]
        phi = functions.least_squares(moved[0], target)
        s = osop.solve_admm(phi, functions.l1(0.5), moved[1], tol=1e-12)
        return jnp.sum(jnp.sin(s.x)) + jnp.sum(s.z**2) + jnp.sum(s.y**3) + s.value

    @jax.jit
    def both_modes(t):
        value, linear = jax.linearize(loss, t)
        return value, jax.vmap(linear)(jnp.eye(2)), jax.linear_transpose(linear, t)(1.0)[0]

    expected = [(both_modes(h)[0] - both_modes(-h)[0]) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(both_modes(np.zeros(2))[1:], [expected, expected], rtol=1e-4)


@pytest.mark.full
def test_an_image_has_a_derivative_though_its_multiplier_is_not_unique():
    rng, steps = np.random.default_rng(4), np.diff(np.eye(6), axis=0)
    grid = np.vstack([np.kron(steps, np.eye(6)), np.kron(np.eye(6), steps)])
    image = np.kron(np.eye(2), np.ones((3, 3))).ravel() + 0.3 * rng.standard_normal(36)

    @jax.jit
    @jax.value_and_grad
    def loss(tau):
        return jnp.sum(osop.solve_admm(fit(image), functions.l1(tau), grid, tol=1e-12).x ** 3)

    np.testing.assert_allclose(loss(0.3)[1], (loss(0.30001)[0] - loss(0.29999)[0]) / 2e-5, 1e-5)


@pytest.mark.full
def test_a_callable_that_captures_a_weight_and_batched_indices():
    def x(theta, order):
        def phi(x):
            return jnp.sum((x - theta * jnp.asarray(SIGNAL)[order]) ** 2) / 2

        return osop.solve_admm(phi, functions.l1(0.5), D, tol=1e-10).x

    def exact(theta, order):
        return denoised(theta * jnp.asarray(SIGNAL)[order], 0.5)

    orders = np.stack([np.arange(N), np.roll(np.arange(N), 5)])
    found, expected = (
        jax.jit(jax.vmap(jax.grad(lambda *a, f=f: jnp.sum(f(*a) ** 3)), (None, 0)))(1.5, orders)
        for f in (x, exact)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.full
def test_batched_gradients_through_a_users_solver_trace_once():
    traces = []

    def loss(theta):
        traces.append(None)
        solution = osop.solve_admm(user_fit(theta * SIGNAL), functions.l1(0.5), D, tol=1e-10)
        return jnp.sum(solution.x**3)

    gradients = jax.jit(jax.vmap(jax.grad(loss)))
    exact = jax.jit(jax.vmap(jax.grad(lambda t: jnp.sum(denoised(t * SIGNAL, 0.5) ** 3))))
    for thetas in (jnp.array([1.0, 2.0]), jnp.array([0.7, 3.0])):
        np.testing.assert_allclose(gradients(thetas), exact(thetas), rtol=1e-6)
    assert len(traces) == 1


@pytest.mark.full
def test_a_bad_member_gets_a_status_and_leaves_a_shared_gradient_alone():
    def loss(scale, signals, taus):
        def solve(signal, tau):
            return osop.solve_admm(fit(signal), functions.l1(tau), scale * D, tol=1e-10)

        solutions = jax.vmap(solve)(signals, taus)
        return jnp.sum(solutions.x**2), solutions.status

    signals, taus = np.stack([SIGNAL, np.nan * SIGNAL, SIGNAL]), np.array([0.5, 0.5, -1])
    gradient, status = jax.jit(jax.grad(loss, has_aux=True))(1.0, signals, taus)
    assert status.tolist() == [Status.SOLVED, Status.INVALID_DATA, Status.INVALID_DATA]
    expected = jax.grad(lambda scale: jnp.sum(denoised(SIGNAL, 0.5 * scale) ** 2))(1.0)
    assert gradient == pytest.approx(float(expected), rel=1e-6)


@pytest.mark.full
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivative(outer):
    def x(theta):
        phi = functions.quadratic(jnp.reshape(1 + theta, (1, 1)), np.array([-6.0]))
        return osop.solve_admm(phi, functions.l1(0.5), np.ones((2, 1)), tol=1e-12).x[0]

    assert float(jax.jit(outer(jax.grad(x)))(1.0)) == pytest.approx(1.25, rel=1e-8)


def test_bad_values_give_a_status():
    def solve(curvature, entry):
        phi = functions.quadratic(np.diag([1.0, curvature]), np.ones(2))
        return osop.solve_admm(phi, functions.box(-np.ones(2), np.ones(2)), np.diag([1.0, entry]))

    assert solve(-0.1, 2.0).status == Status.NON_CONVEX
    assert solve(1.0, np.inf).status == Status.INVALID_DATA


@pytest.mark.parametrize("matrix", [D, osop.linear_operator(jnp.diff, D.shape)])
def test_dense_and_matrix_free_solves_export_without_a_callback(matrix):
    def loss(signal):
        return osop.solve_admm(fit(signal), functions.l1(0.5), matrix).value

    exported = jax.export.export(jax.jit(jax.grad(loss)), platforms=["cuda", "tpu"])(SIGNAL)
    targets = re.findall(r"custom_call @(\w+)", exported.mlir_module())
    assert exported.platforms == ("cuda", "tpu") and not any("callback" in t for t in targets)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((fit(SIGNAL), functions.l1(), D, np.eye(N)), {}, "`A` and `B`"),
        ((fit(SIGNAL), functions.l1(), D, -1, np.zeros(N)), {}, "`b` must"),
        ((fit(SIGNAL), functions.l1(), D.T), {}, "`phi` does not fit `A`"),
        ((fit(SIGNAL), functions.l1(), D, 0), {}, "`B` is 0"),
        ((functions.l1(), functions.l1(), 1), {}, "Pass `b` as an array"),
        ((fit(SIGNAL), functions.l1(), 1, 1, DESIGN.T), {}, "`phi` does not fit `b`"),
        ((functions.l1(), functions.l1(), 1, 1, DESIGN), {"init": DESIGN.T}, "shape of `b`"),
        ((osop.subproblem(jnp.sum, lambda v, _: v), functions.l1(), D), {}, "`solve` of `phi`"),
        ((fit(SIGNAL), functions.l1(), D), {"method": "fista"}, "os_secant_admm"),
        ((fit(SIGNAL), functions.l1(), D), {"init": np.zeros(3)}, "init"),
    ],
)
def test_bad_arguments_are_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        osop.solve_admm(*arguments, **options)
