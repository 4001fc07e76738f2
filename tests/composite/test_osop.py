"""OS-FBS and OS-DRS against a NumPy transcription of the paper's Algorithm 1."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.special import expit
from sklearn.datasets import load_breast_cancer

import osop_jax as osop
from osop_jax import functions, methods, scaling

RNG = np.random.default_rng(0)
A = RNG.normal(size=(20, 6)) * np.geomspace(0.3, 3, 6)
B = RNG.normal(size=20)
X0 = RNG.normal(size=6)
LABELS = np.sign(B)
EYE = np.eye(6)

# The value, the gradient, the Hessian, the library's function, τ and L.
LOSSES = {
    "lasso": (
        lambda x: np.sum((A @ x - B) ** 2) / 2,
        lambda x: A.T @ (A @ x - B),
        lambda x: A.T @ A,
        functions.least_squares(A, B),
        0.7,
        np.linalg.norm(A, 2) ** 2,
    ),
    "logistic": (
        lambda x: np.logaddexp(0, -LABELS * (A @ x)).mean(),
        lambda x: -A.T @ (LABELS * expit(-LABELS * (A @ x))) / 20,
        lambda x: A.T * (expit(A @ x) * expit(-A @ x)) @ A / 20,
        functions.logistic(A, LABELS),
        0.02,
        np.linalg.norm(A, 2) ** 2 / 80,
    ),
}


def splitting_step(kind, loss, gamma, x):
    """The residual, the envelope, its gradient and the output point, by the paper's formulas."""
    f, gradient, hessian, _, tau, _ = LOSSES[loss]
    p = x
    for _ in range(30 if kind == "drs" else 0):
        p = p - np.linalg.solve(EYE + gamma * hessian(p), p - x + gamma * gradient(p))
    v = 2 * p - x if kind == "drs" else x - gamma * gradient(x)
    q = np.sign(v) * np.maximum(np.abs(v) - gamma * tau, 0)
    envelope = (
        f(p) + gradient(p) @ (q - p) + tau * np.abs(q).sum() + (q - p) @ (q - p) / (2 * gamma)
    )
    D = 2 * np.linalg.inv(EYE + gamma * hessian(p)) - EYE
    D = D if kind == "drs" else EYE - gamma * hessian(x)
    return p - q, envelope, D @ (p - q) / gamma, q


def algorithm_1(kind, loss, gamma, eta, beta, radius, steps, x=X0, P=EYE):
    rows = []
    for _ in range(steps):
        r, level, _, _ = splitting_step(kind, loss, gamma, x)
        probe = x - P @ r
        _, probe_level, slope, _ = splitting_step(kind, loss, gamma, probe)
        P = P - eta * (-np.outer(slope, r) / (r @ r) + beta * (P - EYE))
        P = EYE + (P - EYE) * min(1, radius / np.linalg.norm(P - EYE))
        x = probe if probe_level <= level else x
        rows.append((x, P, splitting_step(kind, loss, gamma, x)[3]))
    return [np.array(column) for column in zip(*rows, strict=True)]


def states(method, f, g, steps, preconditioner=None):
    problem = method.prepare(f, g, X0)

    def step(state, _):
        return 2 * (method.step(problem, state),)

    first = method.init(problem, X0, preconditioner=preconditioner)
    return jax.lax.scan(step, first, length=steps)[1]


@pytest.mark.full
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("kind", ["fbs", "drs"])
def test_iterates_match_algorithm_1(kind, loss):
    *_, f, tau, L = LOSSES[loss]
    gamma, eta, beta, radius = 0.9 / L, 3 / L, 0.002 * L, 8.0
    method = getattr(methods, f"os_{kind}")(optax.sgd(eta), scaling.dense(radius), gamma, beta)
    x, P, output = algorithm_1(kind, loss, gamma, eta, beta, radius, 30)
    found = states(method, f, functions.l1(tau), 30)
    np.testing.assert_allclose(found.point.x, x, atol=1e-10, rtol=0)
    # At so large an η the updates of P amplify rounding, so each is checked from where it began.
    xs, Ps = np.array([X0, *found.point.x]), np.array([EYE, *found.memory.parameter])
    for k in range(30):
        expected = algorithm_1(kind, loss, gamma, eta, beta, radius, 1, xs[k], Ps[k])[1][0]
        np.testing.assert_allclose(Ps[k + 1], expected, atol=1e-10, rtol=0)
    # The run is long enough to meet the projection.
    assert np.isclose(np.linalg.norm(P - EYE, axis=(1, 2)), radius).any()

    with pytest.warns(osop.SolveWarning):
        solution = osop.solve(f, functions.l1(tau), X0, method=method, tol=0, max_iter=30)
    np.testing.assert_allclose(solution.x, output[-1], atol=1e-10, rtol=0)
    assert (solution.iterations, solution.evaluations) == (30, 31)


def test_null_step_rejects_as_algorithm_1_does():
    *_, f, tau, L = LOSSES["lasso"]
    method = methods.os_fbs(optax.sgd(20 / L), scaling.dense(50), 0.9 / L, 0.001 * L)
    x = algorithm_1("fbs", "lasso", 0.9 / L, 20 / L, 0.001 * L, 50, 12)[0]
    assert (np.diff(x, axis=0) == 0).all(axis=1).any()
    np.testing.assert_allclose(states(method, f, functions.l1(tau), 12).point.x, x, atol=1e-10)


@pytest.mark.full
@pytest.mark.parametrize("kind", ["fbs", "drs"])
@pytest.mark.parametrize(
    "held",
    [{"optimizer": optax.sgd(0.0)}, {"preconditioner": scaling.scalar(1, 1)}],
    ids=["no learning", "no room"],
)
def test_identity_preconditioner_gives_the_base_method(kind, held):
    f, g = LOSSES["lasso"][3], functions.l1(0.7)
    scaled = states(getattr(methods, f"os_{kind}")(**held), f, g, 30)
    base = states(getattr(methods, kind)(), f, g, 30)
    np.testing.assert_allclose(scaled.point.x, base.point.x, atol=1e-13)


@pytest.mark.full
@pytest.mark.parametrize("name", ["os_fbs", "os_drs", "os_lbfgs"])
def test_defaults_ignore_the_scale_of_the_data(name):
    def run(scale):
        f, g = functions.least_squares(scale * A, scale * B), functions.l1(0.7 * scale**2)
        return states(getattr(methods, name)(), f, g, 12).point.output

    runs = jax.vmap(run)(jnp.array([1, 2.0**-20, 2.0**20]))
    np.testing.assert_allclose(runs[1:], [runs[0], runs[0]], atol=1e-6)


@pytest.mark.full
@pytest.mark.parametrize(
    "optimizer",
    [optax.adam(0.3), optax.chain(optax.clip(1.0), optax.sgd(optax.linear_schedule(0.1, 0, 500)))],
    ids=["adam", "chain"],
)
def test_any_optax_optimiser_beats_the_base_method(optimizer):
    problem = LOSSES["lasso"][3], functions.l1(0.7), X0
    scaled = osop.solve(*problem, method=methods.os_fbs(optimizer), history=True)
    assert scaled.evaluations < osop.solve(*problem, method="fbs").evaluations
    assert np.diff(scaled.history.trimmed().envelope).max() < 1e-12


def test_null_step_still_judges_rightly_below_the_envelopes_rounding():
    Q, gamma = np.array([[1, 0.9], [0.9, 1]]), 0.9 / 1.9
    method = methods.os_fbs(optax.sgd(1.5 * gamma), gamma=gamma)
    f, g = functions.quadratic(Q, -Q @ [1, 2]), functions.l1(0.1)
    x = osop.solve(f, g, [3.1, 1.4], method=method, tol=1e-10).x
    np.testing.assert_allclose(x, np.array([1, 2]) - 0.1 / 1.9, atol=2e-9)


def test_large_dense_preconditioner_is_refused():
    method = methods.os_fbs(preconditioner=scaling.dense())
    with pytest.raises(ValueError, match="at most 4096 variables"):
        osop.solve(functions.squared_l2(), functions.zero(), np.ones(10**6), method=method)


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: methods.os_fbs(optimizer="adam"), "optimizer"),
        (lambda: methods.os_fbs(optax.sgd(1.0), learning_rate=1), "learning_rate"),
        (lambda: methods.os_fbs(preconditioner="dense"), "preconditioner"),
        (lambda: methods.os_drs(gamma=0), "gamma"),
        (lambda: methods.os_drs(beta=-1), "beta"),
        (lambda: scaling.diagonal(2, 3), "lower"),
        (lambda: methods.panoc(memory=0), "memory"),
    ],
)
def test_bad_settings_are_named(build, name):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        build()


@pytest.mark.full
@pytest.mark.parametrize("build", [osop.methods.os_fbs, osop.methods.os_drs])
def test_defaults_solve_a_logistic_regression_with_long_runs_of_null_steps(build):
    features, diagnosis = load_breast_cancer(return_X_y=True)
    A, labels = (features - features.mean(0)) / features.std(0), 2.0 * diagnosis - 1
    for tau in (0.002, 0.004, 0.008, 0.016):
        ours = osop.solve_logistic(A, labels, tau, method=build())
        assert ours.success
        np.testing.assert_allclose(ours.value, osop.solve_logistic(A, labels, tau).value, rtol=2e-6)


@pytest.mark.full
@pytest.mark.parametrize("build", [osop.methods.os_fbs, osop.methods.os_drs])
def test_defaults_recover_from_a_bad_preconditioner(build):
    def residuals(method):
        found = states(method, LOSSES["lasso"][3], functions.l1(0.7), 400, np.full(6, 1e4))
        return np.abs(found.point.residual).max(axis=1)

    guarded, unguarded = residuals(build()), residuals(build(restart=0))
    assert guarded[48] == guarded[0]
    assert guarded[-1] < 1e-8 * guarded[0]
    assert unguarded[-1] == unguarded[0]


@pytest.mark.parametrize(
    ("settings", "null_steps"),
    [
        ({"learning_rate": 0.0}, 50),
        ({"learning_rate": 0.0, "restart": 0}, 120),
        ({"optimizer": optax.sgd(0.0)}, 120),
        ({"optimizer": optax.sgd(0.0), "restart": 3}, 3),
    ],
    ids=["default", "turned off", "own optimiser", "own count"],
)
def test_a_restart_follows_so_many_null_steps(settings, null_steps):
    method = methods.os_fbs(gamma=0.5, **settings)
    found = states(method, functions.squared_l2(1.0), functions.zero(), 119, np.full(6, 50.0))
    expected = np.where(np.arange(1, 120) < null_steps, 50, 1)
    np.testing.assert_array_equal(found.memory.parameter[:, 0], expected)
    moved = (found.point.x != X0).any(axis=1)
    np.testing.assert_array_equal(moved, np.arange(119) >= null_steps)


def algorithm_1_with_adagrad(kind, loss, gamma, steps):
    """The default: a diagonal `P` in [0.1, 1e4], and AdaGrad at rate 10 from a zero sum."""
    x, P, squares, rows = X0, np.ones(6), np.zeros(6), []
    for _ in range(steps):
        r, level, _, _ = splitting_step(kind, loss, gamma, x)
        probe = x - P * r
        _, probe_level, slope, _ = splitting_step(kind, loss, gamma, probe)
        hypergradient = np.clip(-slope * r / (r @ r), -100 / gamma, 100 / gamma)
        squares = squares + hypergradient**2
        P = np.clip(P - 10 * hypergradient / np.sqrt(squares), 0.1, 1e4)
        x = probe if probe_level <= level else x
        rows.append((x, P))
    return [np.array(column) for column in zip(*rows, strict=True)]


@pytest.mark.parametrize(
    ("kind", "loss"), [("fbs", "lasso"), ("fbs", "logistic"), ("drs", "lasso")]
)
def test_default_adagrad_matches_algorithm_1(kind, loss):
    *_, f, tau, L = LOSSES[loss]
    x, P = algorithm_1_with_adagrad(kind, loss, 0.9 / L, 20)
    found = states(getattr(methods, f"os_{kind}")(gamma=0.9 / L), f, functions.l1(tau), 20)
    np.testing.assert_allclose(found.point.x, x, atol=1e-8, rtol=0)
    np.testing.assert_allclose(found.memory.parameter, P, atol=1e-6, rtol=0)
    # The run meets a null step and the projection.
    assert (np.diff(x, axis=0) == 0).all(axis=1).any()
    assert (P == 0.1).any()
