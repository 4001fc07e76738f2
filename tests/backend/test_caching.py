"""What is compiled follows what a callable or an optimiser computes now, and nothing else."""

import contextlib
import logging
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from numpy.testing import assert_allclose

import osop_jax as osop
from osop_jax import functions, methods
from osop_jax.backend.tracing.closure import lift

X = np.array([0.5, -1.0])
SETTINGS = types.SimpleNamespace(slope=1.0)
RATE = 0.0


@contextlib.contextmanager
def compiles_nothing(caplog):
    caplog.clear()
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        yield
    assert not [record for record in caplog.messages if "Compiling" in record]


def with_jvp(slope):
    """`x²/2`, with the derivative `slope()·x`."""
    half_square = jax.custom_jvp(lambda x: x**2 / 2)
    half_square.defjvp(lambda xs, dots: (half_square(xs[0]), slope() * xs[0] * dots[0]))
    return half_square


def with_vjp(slope):
    half_square = jax.custom_vjp(lambda x: x**2 / 2)
    half_square.defvjp(lambda x: (x**2 / 2, x), lambda x, bar: (slope() * x * bar,))
    return half_square


def in_second_rule(slope):
    """`x²/2`, with the second derivative `slope()`."""
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvp(lambda xs, dots: (identity(xs[0]), slope() * dots[0]))
    half_square = jax.custom_jvp(lambda x: x**2 / 2)
    half_square.defjvp(lambda xs, dots: (half_square(xs[0]), identity(xs[0]) * dots[0]))
    return half_square


def in_a_scan(slope):
    return lambda x: lax.map(with_jvp(slope), x)


def in_a_new_jit(slope):
    return lambda x: jax.jit(with_jvp(slope))(x)


@jax.jit
def curvature(closure):
    """Like a solver, this is compiled for the closure and differentiates it."""
    return jax.jacrev(jax.grad(lambda x: closure(x).sum()))(X)[0, 0]


@pytest.mark.parametrize("rule", [with_jvp, with_vjp, in_second_rule, in_a_scan, in_a_new_jit])
def test_a_rules_changed_capture_is_seen(rule, monkeypatch, caplog):
    array = np.ones(1)
    function = rule(lambda: SETTINGS.slope * jnp.asarray(array)[0])
    assert curvature(lift(function, X)) == 1
    monkeypatch.setattr(SETTINGS, "slope", 3.0)
    assert curvature(lift(function, X)) == 3
    array[0] = 2
    assert curvature(lift(function, X)) == 6
    with compiles_nothing(caplog):
        found = curvature(lift(rule(lambda: 3.0 * jnp.asarray(np.full(1, 2.0))[0]), X))
    assert found == 6


class Loss:
    def value(self, x):
        return jnp.logaddexp(0, x) + jax.nn.relu(x) ** 2


@pytest.mark.parametrize(
    "make",
    [
        lambda: Loss().value,
        lambda: lambda x: jax.nn.softplus(x) + jax.nn.log_sigmoid(x) + jax.nn.relu6(x),
        lambda: lambda x: jax.scipy.special.xlogy(x, 2.0) + jnp.linalg.solve(jnp.eye(2), x),
        lambda: lambda x: jax.checkpoint(jax.nn.relu)(x) + lax.map(jax.nn.relu, x),
        lambda: jax.jit(lambda x: np.arange(2.0) * jax.nn.relu(x)),
        lambda: lambda x: x * jax.random.normal(jax.random.key(0), x.shape),
    ],
    ids=["method", "activations", "special", "nested", "jitted", "random"],
)
def test_equal_callables_have_one_program(make):
    assert lift(make(), X).program == lift(make(), X).program
    assert lift(make(), X).program != lift(lambda x: jnp.sin(make()(x)), X).program


def test_a_callable_with_jaxs_own_rules_compiles_once(caplog):
    def solve(centre):
        def f(x):
            return jnp.sum(jnp.logaddexp(x - centre, centre - x) + jax.nn.relu(x - 9) ** 2)

        return osop.solve(f, functions.zero(), X, method="fbs").x

    assert_allclose(solve(1.0), 1, atol=1e-5)
    with compiles_nothing(caplog):
        found = solve(2.0)
    assert_allclose(found, 2, atol=1e-5)


def learned(optimizer):
    """The preconditioner after a few steps on a problem that wants a larger one."""
    method = methods.os_fbs(optimizer, gamma=0.01) if isinstance(optimizer, tuple) else optimizer
    f = functions.least_squares(np.eye(2), np.ones(2))
    solution = osop.solve(f, functions.zero(), X, method=method, tol=0, max_iter=3, history="full")
    return solution.history.preconditioner[3]


@pytest.mark.filterwarnings("ignore::osop_jax.SolveWarning")
def test_an_optimisers_changed_capture_is_seen(monkeypatch, caplog):
    settings, array = types.SimpleNamespace(rate=0.0), np.zeros(2)

    def optimizer():
        return optax.scale_by_schedule(lambda _: -(settings.rate + RATE + jnp.asarray(array)))

    method = methods.os_fbs(optimizer(), gamma=0.01)
    assert_allclose(learned(method), 1)
    expected = np.asarray(learned(optax.sgd(0.001)))
    assert (expected > 1.01).all()
    with compiles_nothing(caplog):
        settings.rate = 0.001
        found = [learned(optimizer()), learned(method)]
        settings.rate, array[:] = 0.0, 0.001
        found.append(learned(method))
        array[:] = 0
        monkeypatch.setitem(globals(), "RATE", 0.001)
        found.append(learned(method))
    assert_allclose(found, [expected] * 4)


def clipped_adam(rate):
    schedule = optax.warmup_cosine_decay_schedule(rate / 2, rate, 2, 50)
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule))


@pytest.mark.filterwarnings("ignore::osop_jax.SolveWarning")
def test_a_new_optimiser_of_the_same_form_compiles_nothing(caplog):
    first = learned(clipped_adam(0.1))
    with compiles_nothing(caplog):
        again, faster = learned(clipped_adam(0.1)), learned(clipped_adam(0.2))
    assert_allclose(again, first)
    assert_allclose(faster - 1, 2 * (first - 1), rtol=1e-3)


def test_methods_are_equal_if_their_optimisers_compute_the_same():
    settings = types.SimpleNamespace(rate=0.1)

    def method():
        return methods.os_lbfgs(optax.chain(optax.clip(1.0), optax.adam(lambda _: settings.rate)))

    first = method()
    assert len({first, method()}) == 1
    settings.rate = 0.2
    assert method() != first


def test_a_path_sees_its_optimisers_changed_capture():
    A = np.random.default_rng(0).normal(size=(6, 2))
    settings = types.SimpleNamespace(rate=0.0)
    method = methods.os_fbs(optax.sgd(lambda _: settings.rate), gamma=0.01)
    slow = osop.lasso_path(A, np.ones(6), [0.1], method=method)
    settings.rate = 0.1
    assert osop.lasso_path(A, np.ones(6), [0.1], method=method).iterations < slow.iterations / 2


def minimiser(rule, weight, centre, wrap=lambda function: function):
    """Of `weight·x²/2 + (x − centre)²/2`, whose first term captures the weight in its rule."""
    if rule == "jvp":
        term = jax.custom_jvp(lambda x: weight * x**2 / 2)
        term.defjvp(lambda xs, dots: (term(xs[0]), weight * xs[0] * dots[0]))
    else:
        term = jax.custom_vjp(lambda x: weight * x**2 / 2)
        term.defvjp(lambda x: (weight * x**2 / 2, x), lambda x, bar: (weight * x * bar,))

    def f(x):
        return wrap(term)(x) + (x - centre) ** 2 / 2

    return osop.solve(f, functions.zero(), 0.0, method="fbs", tol=1e-10).x


@pytest.mark.parametrize("rule", ["jvp", "vjp"])
def test_a_rule_may_capture_a_value_that_is_traced_but_not_differentiated(rule):
    solve = jax.value_and_grad(lambda centre, weight: minimiser(rule, weight, centre))
    found = jax.jit(jax.vmap(solve, (None, 0)))(6.0, jnp.array([1.0, 2.0]))
    assert_allclose(found, [[3, 2], [1 / 2, 1 / 3]], rtol=1e-8)


def test_a_quadratics_second_derivative_passes_through_a_rule_that_captures():
    curvature = jax.grad(jax.grad(lambda root, weight: minimiser("jvp", weight, root**2)))
    assert_allclose(jax.jit(curvature)(3.0, 4.0), 2 / (1 + 4), rtol=1e-8)


@pytest.mark.parametrize("rule", ["jvp", "vjp"])
@pytest.mark.parametrize("inner", [lambda f: f, jax.jit], ids=["eager", "jitted"])
def test_differentiating_what_a_rule_captures_gives_the_mend(rule, inner):
    with pytest.raises(TypeError, match="Pass that value to the function as an argument"):
        jax.grad(inner(lambda weight: minimiser(rule, weight, 6.0)))(1.0)


def test_the_mend_gives_the_gradient():
    term = jax.custom_jvp(lambda x, weight: weight * x**2 / 2)
    term.defjvps(lambda dot, _, x, w: w * x * dot, lambda dot, _, x, w: x**2 / 2 * dot)

    def solve(weight):
        f = lambda x: term(x, weight) + (x - 6) ** 2 / 2  # noqa: E731
        return osop.solve(f, functions.zero(), 0.0, method="fbs", tol=1e-10).x

    assert_allclose(jax.jit(jax.grad(solve))(1.0), -1.5, rtol=1e-8)


def test_a_traced_capture_that_cannot_be_reached_gives_the_mend():
    def in_a_branch(term):
        return lambda x: lax.cond(x > -9, term, jnp.square, x)

    with pytest.raises(TypeError, match="Pass that value to the function as an argument"):
        jax.jit(lambda weight: minimiser("jvp", weight, 6.0, in_a_branch))(1.0)


def test_a_rule_that_captures_the_callables_own_work_gives_the_mend():
    def f(x):
        weight = jnp.exp(jnp.zeros(()))
        return with_jvp(lambda: weight)(x)

    with pytest.raises(TypeError, match="Pass that value to the function as an argument"):
        osop.solve(f, functions.zero(), 1.0, method="fbs")


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_a_rule_that_is_never_used_may_capture_anything(wrap):
    def prox(v, gamma):
        shrink = jax.custom_jvp(lambda v: v / (1 + gamma))
        shrink.defjvps(lambda dot, *_: dot / (1 + gamma))
        return shrink(v)

    g = functions.proximable(lambda x: x**2 / 2, wrap(prox))
    assert_allclose(osop.solve(lambda x: (x - 6) ** 2 / 2, g, 0.0, method="fbs").x, 3, atol=1e-5)
