"""What every method for f + g must do, and the baselines' own recursions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso

import osop_jax as osop
from osop_jax import functions, methods
from osop_jax.scaling.secants import Secants, lbfgs_direction

NAMES = ["os_lbfgs", "os_fbs", "os_drs", "fbs", "drs", "fista", "panoc", "anderson"]
RNG = np.random.default_rng(1)
A = RNG.normal(size=(30, 8)) * np.geomspace(0.5, 2, 8)
B, TAU = RNG.normal(size=30), 2.0
X = Lasso(TAU / 30, fit_intercept=False, tol=1e-14).fit(A, B).coef_
F, G = functions.least_squares(A, B), functions.l1(TAU)


def unrolled(method, steps, f=F, x0=None):
    x0 = jnp.zeros(8) if x0 is None else x0
    problem = method.prepare(f, G, x0)
    start = method.init(problem, x0)
    return jax.lax.scan(lambda s, _: (method.step(problem, s), None), start, length=steps)[0]


@pytest.mark.full
@pytest.mark.parametrize("name", NAMES)
def test_method_solves_and_warm_starts(name):
    solution = osop.solve(F, G, np.zeros(8), method=name, tol=1e-9)
    np.testing.assert_allclose(solution.x, X, atol=1e-8)
    assert np.array_equal(solution.x == 0, X == 0)
    again = osop.solve(F, G, np.zeros(8), method=name, tol=1e-8, init=solution)
    assert again.iterations == 0


@pytest.mark.full
@pytest.mark.parametrize("name", NAMES)
def test_method_solves_in_float32(name, float32):
    solution = osop.solve(functions.least_squares(A, B), G, np.zeros(8), method=name)
    assert solution.x.dtype == np.float32
    np.testing.assert_allclose(solution.x, X, atol=2e-5)


@pytest.mark.full
@pytest.mark.parametrize("name", NAMES)
def test_step_keeps_the_types_of_its_state(name):
    method, x0 = getattr(methods, name)(), np.zeros(8, "f4")
    problem = method.prepare(functions.least_squares(A.astype("f4"), B.astype("f4")), G, x0)
    state = jax.eval_shape(method.init, problem, x0)
    assert jax.tree.leaves(jax.eval_shape(method.step, problem, state)) == jax.tree.leaves(state)
    assert all(leaf.dtype != np.float64 for leaf in jax.tree.leaves(state))


def test_fista_follows_its_recursion():
    gamma = 0.9 / np.linalg.norm(A, 2) ** 2

    def T(y):
        v = y - gamma * A.T @ (A @ y - B)
        return np.sign(v) * np.maximum(np.abs(v) - gamma * TAU, 0)

    x, y, t = np.zeros(8), np.zeros(8), 1.0
    for _ in range(11):
        x, before, t, t_before = T(y), x, (1 + np.sqrt(1 + 4 * t * t)) / 2, t
        y = x + (t_before - 1) / t * (x - before)
    np.testing.assert_allclose(unrolled(methods.fista(gamma=gamma), 10).point.output, x, atol=1e-13)


@pytest.mark.full
def test_restart_speeds_fista_up():
    count = [
        osop.solve(F, G, np.zeros(8), method=methods.fista(restart), tol=1e-9).evaluations
        for restart in (True, False)
    ]
    assert count[0] < count[1]


@pytest.mark.parametrize("pushed", [0, 2, 7])
def test_direction_is_the_bfgs_update_on_the_free_entries(pushed):
    s, r, seed = RNG.normal(size=(7, 8)), RNG.normal(size=8), RNG.uniform(1, 2, 8)
    y, free = s * RNG.uniform(1, 3, 8), np.arange(8) % 4 > 0
    pairs = Secants.empty(3, r)
    for index in range(pushed):
        pairs = pairs.push(s[index], y[index], jnp.asarray(True))
    kept = list(zip(s[:pushed, free], y[:pushed, free], strict=True))[-3:]
    H = np.eye(6)
    if kept:
        H = np.diag(seed[free]) * (kept[-1][0] @ kept[-1][1]) / (kept[-1][1] ** 2 @ seed[free])
    for step, change in kept:
        V = np.eye(6) - np.outer(change, step) / (step @ change)
        H = V.T @ H @ V + np.outer(step, step) / (step @ change)
    expected = r.copy()
    expected[free] = H @ r[free]
    np.testing.assert_allclose(lbfgs_direction(pairs, r, free, seed), expected, atol=1e-12)


@pytest.mark.full
@pytest.mark.parametrize(
    ("build", "at"),
    [
        (lambda gamma: methods.fista(gamma=gamma), 0.004),
        (lambda gamma: methods.os_drs(gamma=gamma, learning_rate=0.2), 0.004),
        (lambda rate: methods.os_fbs(learning_rate=rate), 0.3),
        (lambda rate: methods.os_lbfgs(learning_rate=rate), 0.3),
    ],
    ids=["step size", "step size of DRS", "learning rate", "learning rate of the default"],
)
def test_unrolled_steps_differentiate_in_a_setting(build, at):
    @jax.jit
    def loss(setting):
        return jnp.sum((unrolled(build(setting), 4).point.output - X) ** 2)

    expected = (loss(at * (1 + 1e-6)) - loss(at * (1 - 1e-6))) / (2e-6 * at)
    assert abs(expected) > 1e-6
    np.testing.assert_allclose(jax.grad(loss)(at), expected, rtol=1e-5)
    np.testing.assert_allclose(jax.jacfwd(loss)(at), expected, rtol=1e-5)


@pytest.mark.full
def test_unrolled_steps_differentiate_in_the_first_preconditioner():
    @jax.jit
    def loss(P):
        method = methods.os_fbs(learning_rate=0.1)
        problem = method.prepare(F, G, jnp.zeros(8))
        state = method.init(problem, jnp.zeros(8), preconditioner=P)
        for _ in range(2):
            state = method.step(problem, state)
        return jnp.sum((method.output(problem, state) - X) ** 2)

    P, move = np.linspace(1, 1.5, 8), 1e-6 * RNG.normal(size=8)
    np.testing.assert_allclose(
        jax.grad(loss)(P) @ move, (loss(P + move) - loss(P - move)) / 2, 1e-5
    )


def test_users_own_method_runs_in_the_loop():
    @methods.method
    class Damped(methods.CompositeMethod):
        def advance(self, problem, point, memory):
            return problem.evaluate(point.x - point.residual / 2, point.gamma), memory

    np.testing.assert_allclose(osop.solve(F, G, np.zeros(8), method=Damped(None)).x, X, atol=1e-6)


def test_equal_settings_make_equal_methods():
    assert methods.panoc(5) == methods.panoc(5)
    assert len({methods.fbs(), methods.drs(), methods.fbs(0.1), methods.fbs()}) == 3
