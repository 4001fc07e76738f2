"""When `solve` claims success by default, and how its step size recovers."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer

import osop_jax as osop
from experiments.planted import composite as planted
from osop_jax import Status, functions, methods

pytestmark = pytest.mark.full

SCALES = (1.0, 1e-7, 1e-10, 1e13)
TOLERANCE = {"float32": 2e-4, "float64": 1e-6}

# Each has an objective, a start and the minimiser. All lie in a box, so that they share a program.
EASY = {
    "round": (lambda x: jnp.sum((x - 3) ** 2), (0, 0), (3, 3)),
    "warm start": (lambda x: jnp.sum((x - 3) ** 2), (3, 3), (3, 3)),
    "minimiser at 0": (lambda x: x[0] ** 2 + (x[0] + 3 * x[1]) ** 2, (1, 3), (0, 0)),
    "steep start": (lambda x: jnp.sum(jnp.exp(x) - x), (30, 3), (0, 0)),
    "overshoot": (lambda x: jnp.exp(x).sum() - 500 * x[0] - 1e3 * x[1], (0, 0), np.log([500, 1e3])),
    "barrier": (lambda x: jnp.sum(x - jnp.log(x)), (1e-6, 1e-6), (1, 1)),
    "linear": (jnp.sum, (0, 0), (-1e6, -1e6)),
    "dead zone": (lambda x: jnp.sum(jnp.maximum(1 - x, 0) ** 2), (0, -3), (1, 1)),
}
SLOW = {
    "quartic": (lambda x: jnp.sum(x**4), (1, -2), (0, 0)),
    "shifted quartic": (lambda x: jnp.sum((x - 1) ** 4), (0, 3), (1, 1)),
    "long slope": (lambda x: jnp.sum(jnp.sqrt(1 + (x - 1e4) ** 2)), (0, 0), (1e4, 1e4)),
    "far and dear": (lambda x: (x[0] - 1e5) ** 2 + (x[1] - 1) ** 2 / 100 + 1e9, (0, 0), (1e5, 1)),
}
STIFF = {
    "steep entry": (lambda x: (1e4 * (x[0] - 1)) ** 2 + (x[1] - 1) ** 2, (0, 0), (1, 1)),
    "valley": (lambda x: (1e4 * (x.sum() - 2)) ** 2 + (x[0] - x[1] - 1) ** 2, (0, 0), (1.5, 0.5)),
}
ENDLESS = {
    "one entry fades": (lambda x: jnp.exp(-x[0]) + (x[1] - 1) ** 2, (0, 0), None),
    "underflow": (lambda x: jnp.sum(jnp.logaddexp(0, -x)), (0, 0), None),
    "cancellation": (lambda x: jnp.sum(jnp.logaddexp(0, x) - x), (0, 0), None),
    "fading valley": (lambda x: jnp.exp(-x.sum()) + (x[0] - x[1]) ** 2, (0, 1), None),
    "unbounded": (lambda x: x[0] + (x[1] - 1) ** 2, (0, 0), None),
    "logarithm": (lambda x: -jnp.sum(jnp.log(x)), (1, 2), None),
}
CASES = EASY | SLOW | STIFF | ENDLESS


@pytest.fixture(params=list(TOLERANCE))
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@functools.partial(jax.jit, static_argnames="method")
def _solve_case(index, scale, start, bound, method):
    def f(x):
        return scale * jax.lax.switch(index, [case[0] for case in CASES.values()], x)

    return osop.solve(f, functions.box(-bound, bound), start, method=method, max_iter=5000)


def solve_case(name, scale, method=None):
    start, bound = jnp.array(CASES[name][1], float), np.inf if name in ENDLESS else 1e6
    return _solve_case(list(CASES).index(name), scale, start, bound, method)


def assert_solved(solution, minimiser, dtype):
    assert solution.status == Status.SOLVED
    np.testing.assert_allclose(solution.x, minimiser, rtol=TOLERANCE[dtype], atol=TOLERANCE[dtype])


@pytest.mark.parametrize("name", EASY | SLOW)
def test_solved_quickly_at_every_scale(name, dtype):
    for scale in SCALES:
        solution = solve_case(name, scale)
        assert_solved(solution, CASES[name][2], dtype)
        assert solution.iterations < (100 if name in EASY else 200)


@pytest.mark.parametrize("name", STIFF)
def test_a_steep_direction_excuses_no_other(name, dtype):
    for scale in SCALES:
        solution = solve_case(name, scale)
        if dtype == "float64" or solution.success:
            assert_solved(solution, CASES[name][2], dtype)
        else:
            assert "Rounding in float32" in solution.message
            assert "float64" in solution.message


@pytest.mark.parametrize("name", ENDLESS)
def test_no_minimiser_is_no_success(name, dtype):
    for scale in SCALES:
        solution = solve_case(name, scale)
        assert solution.status in (Status.STALLED, Status.MAX_ITERATIONS)
        assert np.isfinite(solution.x).all()
    if name in ("underflow", "cancellation"):
        assert "has no minimiser" in solution.message


def test_the_plain_method_regains_its_step_size_too(float32):
    for name in ("steep start", "overshoot", "barrier", "linear"):
        solution = solve_case(name, 1.0, "fbs")
        assert_solved(solution, CASES[name][2], "float32")
        assert solution.iterations < 150


@pytest.mark.parametrize("method", ["os_fbs", "os_drs", "drs", "fista", "panoc", "anderson"])
def test_every_method_ignores_the_objectives_scale(method, float32):
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(12, 4)), np.array([1.0, 0, -2, 0.5])
    b = A @ (x + np.linalg.solve(A.T @ A, np.sign(x)))
    for scale in SCALES:
        f = functions.least_squares(A, b, sample_weight=np.full(12, scale))
        assert_solved(osop.solve(f, functions.l1(scale), np.zeros(4), method=method), x, "float32")


def test_raw_breast_cancer_data(dtype):
    X, y = load_breast_cancer(return_X_y=True)
    least = np.linalg.lstsq(X, y)[1][0] / 2
    solve = jax.jit(lambda f: osop.solve(f, functions.zero(), np.zeros(30)))
    for scale in (1.0, 1e6):
        solution = solve(functions.least_squares(scale * X, scale * y))
        if dtype == "float64" or solution.success:
            np.testing.assert_allclose(solution.value, scale**2 * least, rtol=TOLERANCE[dtype])
            assert solution.success
        else:
            assert "float64" in solution.message


def test_planted_problems_get_no_false_verdict(dtype):
    problems = planted.plant(200, dtype, seed=1)
    x, status, _ = planted.solve_all(problems)
    solved = np.asarray(status) == Status.SOLVED
    assert not (solved & planted.is_wrong(problems, x)).any()
    assert planted.is_wrong(problems, problems.start).mean() > 0.95
    assert solved[problems.hardship == planted.HARDSHIPS.index("plain")].all()
    assert solved.mean() > (0.85 if dtype == "float32" else 0.98)


def test_a_given_tolerance_keeps_its_units():
    solution = osop.solve(lambda x: 1e-7 * (x - 3) ** 2, functions.zero(), 0.0, tol=1e-6)
    assert (solution.status, solution.iterations) == (Status.SOLVED, 0)
    np.testing.assert_allclose(solution.residual, 6e-7)


@pytest.mark.parametrize(("gamma", "reached"), [(None, -1e6), (1.0, -21)])
def test_only_a_step_size_that_was_left_out_grows(gamma, reached):
    method, x0 = methods.fbs(gamma), jnp.zeros(1)
    problem = method.prepare(functions.quadratic([[0.0]], [1.0]), functions.box(-1e6, 1e6), x0)
    first = method.init(problem, x0)
    last = jax.lax.fori_loop(0, 20, lambda _, state: method.step(problem, state), first)
    assert method.output(problem, last).tolist() == [reached]


def _driven(f, x):
    method = methods.os_lbfgs()
    problem = method.prepare(f, functions.l1(1.0), x)
    return method.output(problem, method.step(problem, method.init(problem, x))).sum()


@pytest.mark.parametrize(
    "use",
    [
        _driven,
        lambda f, x: osop.fbe(f, functions.l1(1.0), 0.1, x),
        lambda f, x: osop.dre(f, functions.l1(1.0), 0.1, x),
        lambda f, x: osop.moreau(f, 0.1, x),
    ],
    ids=["steps", "fbe", "dre", "moreau"],
)
def test_products_have_full_precision_on_a_tpu(use, float32):
    def both(A, x):
        return jax.value_and_grad(lambda x: use(functions.least_squares(A, jnp.ones(5)), x))(x)

    lowered = jax.jit(both).trace(jnp.ones((5, 3)), jnp.ones(3)).lower(lowering_platforms=("tpu",))
    products = re.findall(r"stablehlo\.dot_general.*", lowered.as_text())
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []
