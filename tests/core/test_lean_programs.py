"""An eager call leaves out work that seldom runs, and still gives what the whole program does."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import osop_jax as osop
from osop_jax import Status
from osop_jax.core import driver
from tests.compiling import quick_jit
from tests.core.test_loop import compiles_nothing

RNG = np.random.default_rng(0)
TALL, WIDE = RNG.normal(size=(21, 4)), RNG.normal(size=(200, 260))
TARGET = RNG.normal(size=200)


def _audited(tau):
    return osop.solve_lasso(TALL, TARGET[:21], tau)


def _outgrown(tau):
    return osop.solve_lasso(WIDE, TARGET, tau)


def _underflowing(ridge):
    def f(x):
        return jnp.sum(jnp.logaddexp(0, -x) + ridge * x**2)

    return osop.solve(f, osop.functions.zero(), np.zeros(2), max_iter=5000)


# A solve, an argument that needs no fallback, one that does, and the status that it then gets.
CASES = {
    "a penalty lost in rounding": (_audited, 0.5, 1e-15, Status.SOLVED),
    "a support past the working set": (_outgrown, 20.0, 1.0, Status.SOLVED),
    "a gradient that underflows": (_underflowing, 1.0, 0.0, Status.STALLED),
}


@pytest.fixture
def deferrals(monkeypatch):
    """The kinds of problem whose lean program has not been enough."""
    kinds = set()
    monkeypatch.setattr(driver, "_NEEDED_FALLBACK", kinds)
    with warnings.catch_warnings(action="ignore", category=osop.SolveWarning):
        yield kinds


def assert_same(eager, staged):
    assert eager.status == staged.status
    np.testing.assert_allclose(eager.x, staged.x, rtol=1e-3, atol=1e-6)
    np.testing.assert_allclose(eager.value, staged.value, rtol=1e-9, atol=1e-12)


@pytest.mark.full
@pytest.mark.parametrize("name", CASES)
def test_a_fallback_is_compiled_when_first_needed(name, deferrals, caplog):
    solve, common, rare, status = CASES[name]
    common, rare = np.array(common), np.array(rare)
    whole = quick_jit(solve)
    assert_same(solve(common), whole(common))
    assert not deferrals
    solution = solve(rare)
    assert deferrals
    assert solution.status == status
    assert_same(solution, whole(rare))
    with compiles_nothing(caplog):
        solve(np.array(1.1 * rare))
        solve(common)


def test_a_feature_with_no_penalty_gets_the_whole_program_at_once(deferrals):
    np.testing.assert_allclose(_audited(0.0).x, np.linalg.lstsq(TALL, TARGET[:21])[0], atol=1e-6)
    assert not deferrals


def test_only_a_derivative_traces_the_check_of_the_support():
    def first(tau):
        return _audited(tau).x[0]

    assert "cholesky" not in str(jax.make_jaxpr(first)(0.5))
    assert "cholesky" in str(jax.make_jaxpr(jax.grad(first))(0.5))


def test_a_jitted_derivative_shares_the_gram_matrix():
    def first(b):
        return osop.solve_lasso(TALL, b, 0.5, fit_intercept=True).x[0]

    b = TARGET[:21]
    program = quick_jit(jax.grad(first)).trace(b)
    assert len(re.findall(r"f64\[5,5\] = dot_general", str(program.jaxpr))) == 1
    inside = TALL - TALL.mean(0)
    np.testing.assert_allclose(program.lower().compile()(b), np.linalg.pinv(inside)[0], atol=1e-9)
