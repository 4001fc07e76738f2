"""The paper's bounds, on trajectories of the library's own methods."""

import functools
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import osop_jax as osop
from osop_jax import functions as fn
from osop_jax import scaling, theory
from tests.theory.problems import PLAIN, PROBLEMS, X0, A, N, envelope, solved, squares, states

pytestmark = pytest.mark.full

splittings = pytest.mark.parametrize("splitting", ["fbs", "drs"])
problems = pytest.mark.parametrize("name", PROBLEMS)
K, RADIUS, ROUNDING = 400, 0.05, 1e-13


def follow(name, method, iterations=K):
    """A run. `live` counts the iterations before rounding hides the envelope's change."""
    f, g = PROBLEMS[name]
    problem = method.prepare(f, g, X0)
    found = states(method, problem, iterations, X0)
    point, best = found.point, solved(name).value
    gap, q = point.envelope - best, point.output
    slope, tau = jax.vmap(f.value_and_grad)(q)[1], g.tau
    return SimpleNamespace(
        problem=problem,
        point=point,
        P=getattr(found.memory, "parameter", None),
        gap=gap,
        output_gap=np.asarray(jax.vmap(lambda x: f(x) + g(x))(q)) - best,
        stationarity=squares(
            np.where(q, slope + tau * np.sign(q), np.maximum(abs(slope) - tau, 0))
        ),
        live=min(np.sum(gap > 1e-8), iterations),
    )


@functools.cache
def constants(name):
    return theory.constants(*PROBLEMS[name], X0)


@functools.cache
def online(name, splitting, radius=RADIUS):
    gamma, shape = 0.3 / constants(name).L, scaling.dense(radius)
    plan = theory.prescribe(constants(name), K, splitting, preconditioner=shape, gamma=gamma)
    return plan, follow(name, plan.method)


@functools.cache
def plain(name, splitting, fraction=0.3):
    gamma = fraction / constants(name).L
    decrease = theory.sufficient_decrease(constants(name), gamma, splitting)
    return SimpleNamespace(gamma=gamma, progress=decrease), follow(name, PLAIN[splitting](gamma))


def feedback(plan, run, P):
    """The regularised feedback and its gradient, at each iterate. Past `live` they are noise."""
    x, r = run.point.x[:K], run.point.residual[:K]
    value, gradient = envelope(run.problem, x - (P @ r[..., None])[..., 0])
    offset, size = P - np.eye(N), np.maximum(squares(r), 1e-300)
    loss = (value - run.point.envelope[:K]) / size + plan.beta / 2 * np.sum(offset**2, (-2, -1))
    slope = -np.einsum("ki,kj->kij", gradient, r / size[:, None]) + plan.beta * offset
    return np.asarray(loss)[: run.live], slope[: run.live]


def project(P, radius):
    offset = P - np.eye(N)
    return np.eye(N) + offset * np.minimum(
        1, radius / np.linalg.norm(offset, axis=(-2, -1), keepdims=True)
    )


def test_the_prescription_by_hand():
    given = theory.Constants(size=4, L=2, mu=1, H=3, D=1, G=3)
    plan = theory.prescribe(given, 100, preconditioner=scaling.diagonal(0.5, 1.5), gamma=0.25)
    assert (plan.beta, plan.diameter, plan.decrease) == (2.25, 2, 1)
    assert plan.feedback_lipschitz == 4 + 6 + 8.25 * 2
    assert_allclose([plan.learning_rate, plan.regret], [2 / 265, 530])
    assert (plan.progress, plan.min_iterations) == (0, 53**2 + 1)
    assert theory.prescribe(given, 100).gamma == 0.45


def test_the_rates_by_hand():
    assert_allclose(theory.linear_rate(8, 0.5, 0.5, [0, 3]), [8, 1])
    assert theory.convex_rate(3, 0.5, 2, 6) == 3
    assert theory.stationarity_rate(3, 0.5, [2, 0], 6).tolist() == [1, np.inf]
    assert_allclose(theory.local_rate([3, 0], 2, 8, 1, 2), [9 / 4, 0])


@splittings
@problems
def test_a_plain_step_gains_the_sufficient_decrease(name, splitting):
    for fraction in (0.05, 0.3, 0.7, 0.99):
        plan, run = plain(name, splitting, fraction)
        gains = -np.diff(run.gap) / np.maximum(squares(run.point.residual[:-1]), 1e-300)
        assert run.live > 10 and np.all(gains[: run.live] >= plan.progress)


@splittings
def test_the_sufficient_decrease_is_attained(splitting):
    """From the point whose step lands on the solution; for DRS, in the limit of small `γL`."""
    f, g, gamma = fn.squared_l2(), fn.box(0, 0), {"fbs": 0.4, "drs": 1e-4}[splitting]
    method = PLAIN[splitting](gamma)
    point = states(method, method.prepare(f, g, np.ones(1)), 1, np.ones(1)).point
    expected = theory.sufficient_decrease(theory.constants(f, g, np.ones(1)), gamma, splitting)
    assert_allclose(-np.diff(point.envelope) / squares(point.residual[0]), expected, rtol=2e-4)


@splittings
def test_the_residual_pl_constant_holds_and_is_attained(splitting):
    plan, run = plain("lasso", splitting)
    mu = theory.residual_pl_constant(constants("lasso"), plan.gamma, splitting)
    assert (
        mu > plan.gamma**2 * theory.envelope_constants(constants("lasso"), plan.gamma, splitting).mu
    )
    assert np.all(2 * mu * run.gap <= squares(run.point.residual) + ROUNDING)

    f, x0 = fn.quadratic(A.T @ A), np.linalg.eigh(A.T @ A)[1][:, 0]
    method = PLAIN[splitting](plan.gamma)
    point = method.init(method.prepare(f, fn.zero(), x0), x0).point
    assert_allclose(2 * mu * point.envelope, squares(point.residual))


@splittings
def test_an_error_bound_gives_a_pl_constant_without_strong_convexity(splitting):
    f, g, low = fn.least_squares(A[:2], np.zeros(2)), fn.zero(), np.linalg.norm(A[:2], -2) ** 2
    found = theory.constants(f, g, X0)
    gamma = 0.5 / found.L
    kappa = 1 / (gamma * low) + (splitting == "drs")
    assert theory.residual_pl_constant(found, gamma, splitting) == 0
    mu = theory.residual_pl_constant(found, gamma, splitting, error_bound=kappa)
    method = PLAIN[splitting](gamma)
    point = states(method, method.prepare(f, g, X0), 20, X0).point
    assert mu > 0 and np.all(2 * mu * point.envelope <= squares(point.residual))


@splittings
@problems
def test_the_method_is_projected_gradient_descent_with_the_prescribed_settings(name, splitting):
    plan, run = online(name, splitting, 3.0)
    slope = feedback(plan, run, run.P[:K])[1]
    expected = project(run.P[: run.live] - plan.learning_rate * slope, 3.0)
    assert_allclose(run.P[1 : run.live + 1], expected, atol=1e-9)
    assert (plan.beta > 0) == (name == "logistic")


@splittings
@problems
def test_the_feedback_is_convex_and_lipschitz_and_the_regret_is_bounded(name, splitting):
    (plan, run), rng = online(name, splitting, 3.0), np.random.default_rng(2)
    loss, slope = feedback(plan, run, run.P[:K])
    others = project(np.eye(N) + rng.standard_normal((K, N, N)), 3.0)
    other_loss, other_slope = feedback(plan, run, others)
    tangent = loss + np.sum(slope * (others - run.P[:K])[: run.live], (1, 2))
    assert np.all(other_loss >= tangent - 1e-6)
    assert np.linalg.norm([slope, other_slope], axis=(2, 3)).max() <= plan.feedback_lipschitz
    # By convexity the regret is at most that of the tangents, whose best fixed P is known.
    played = np.sum(slope * (run.P[: run.live] - np.eye(N)))
    assert 0 < played + 3.0 * np.linalg.norm(slope.sum(0)) <= plan.regret


def check_rates(name, splitting, plan, run, counts):
    gap, gamma, progress = run.gap[0], plan.gamma, plan.progress
    assert progress > 0 and np.all(run.output_gap <= run.gap + ROUNDING)
    bound = theory.stationarity_rate(gap, gamma, progress, counts)
    for measure in (squares(envelope(run.problem, run.point.x[:K])[1]), run.stationarity):
        assert np.all(np.minimum.accumulate(measure)[counts - 1] <= bound)
    if name == "lasso":
        mu = theory.residual_pl_constant(constants(name), gamma, splitting)
        assert np.all(run.gap[counts] <= theory.linear_rate(gap, mu, progress, counts) + ROUNDING)
        # The start is in the sublevel set, so this radius is no larger than the theorem's.
        radius = np.linalg.norm(X0 - run.problem.variable_for(solved(name).x))
        assert np.all(run.gap[counts] <= theory.convex_rate(radius, gamma, progress, counts))


@splittings
@problems
def test_the_global_rates_hold_with_the_prescribed_settings(name, splitting):
    plan, run = online(name, splitting)
    assert plan.min_iterations <= K and np.all(np.diff(run.gap) <= ROUNDING)
    assert -feedback(plan, run, run.P[:K])[0].mean() >= plan.progress
    check_rates(name, splitting, plan, run, np.array([K]))


@splittings
@problems
def test_the_global_rates_hold_at_every_iteration_with_the_measured_progress(name, splitting):
    plan, run = online(name, splitting, 3.0)
    counts = np.arange(1, run.live + 1)
    progress = -np.cumsum(feedback(plan, run, run.P[:K])[0]) / counts
    assert progress[-1] > plan.decrease
    for count in counts[:: run.live // 10]:
        measured = SimpleNamespace(gamma=plan.gamma, progress=progress[count - 1])
        check_rates(name, splitting, measured, run, count)


@splittings
@problems
def test_the_global_rates_hold_for_the_plain_methods(name, splitting):
    check_rates(name, splitting, *plain(name, splitting), np.arange(1, K + 1))


def test_one_call_gives_the_prescribed_method():
    plan, run = online("lasso", "drs")
    settings = {"preconditioner": scaling.dense(RADIUS), "gamma": plan.gamma}
    method = theory.prescribed_method(*PROBLEMS["lasso"], X0, K, "drs", **settings)
    with pytest.warns(osop.SolveWarning):
        solution = osop.solve(*PROBLEMS["lasso"], X0, method=method, max_iter=10, tol=0)
    assert_allclose(solution.x, run.point.output[10], atol=1e-12)


@splittings
def test_the_ideal_preconditioner_reaches_the_solution_in_one_step(splitting):
    plan, run = plain("lasso", splitting)
    x = solved("lasso").x
    P = theory.ideal_preconditioner(*PROBLEMS["lasso"], x, plan.gamma, splitting)
    near = np.argmax(run.gap < 1e-3)
    landed = run.point.x[near] - P @ run.point.residual[near]
    assert_allclose(landed, run.problem.variable_for(x), atol=1e-11)
    assert 0 < np.count_nonzero(x) < N
    if splitting == "fbs":
        M = np.diag(x != 0) @ (np.eye(N) - plan.gamma * A.T @ A)
        assert_allclose(P, np.linalg.inv(np.eye(N) - M), atol=1e-11)


@splittings
def test_the_local_rate_holds_and_the_contraction_keeps_improving(splitting):
    """The solution is 0 and `T` is linear, so `K₀ = 0` and rounding is relative."""
    f, g, x0, gamma = fn.squared_l2([1.0, 1.2]), fn.zero(), np.full(2, 1e100), 0.3
    K = 2000
    ideal = theory.ideal_preconditioner(f, g, np.zeros(2), gamma, splitting)
    shape = scaling.diagonal(1, ideal.max())
    plan = theory.prescribe(
        theory.constants(f, g, x0), K, splitting, preconditioner=shape, gamma=gamma
    )
    errors = squares(states(plan.method, plan.method.prepare(f, g, x0), K, x0).point.x)
    norm = np.linalg.norm(np.linalg.inv(ideal), 2)
    counts = np.arange(1, K + 1)
    bounds = theory.local_rate(np.sqrt(errors[0]), norm, plan.envelope.mu, plan.regret, counts)
    assert bounds[-1] < 1e-6 * errors[0] and np.all(errors[1:] <= bounds)
    digits = -np.diff(np.log10(errors[errors > 1e-200][::50]))
    assert np.all(np.diff(digits) > 0) and digits[-1] > 3 * digits[0]
