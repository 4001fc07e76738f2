"""The active-set method for a regression's model, against the model's optimality conditions."""

import functools

import jax
import numpy as np
import pytest

import osop_jax as osop
from osop_jax.regression import pivots
from osop_jax.regression.model import StoppingRule
from tests.compiling import quick_jit

SIZE = 24
COUNT = 200
solve_all = quick_jit(jax.vmap(pivots.solve, (0, None)))


def columns(kind, rng):
    if kind == "wide":
        return rng.normal(size=(10, SIZE))
    if kind == "ties":  # Small integers, with repeated and empty columns.
        return rng.integers(-1, 2, (40, SIZE))[:, rng.integers(SIZE, size=SIZE)] * (
            rng.random(SIZE) < 0.9
        )
    correlated = rng.normal(size=(60, SIZE)) + 3 * rng.normal(size=(60, 1))
    return correlated * 10.0 ** rng.uniform(-6, 6, SIZE) if kind == "scaled" else correlated


@functools.cache
def models(kind):
    """Half of them start from a point that has nothing to do with the solution."""
    rng, found = np.random.default_rng(0), []
    for number in range(COUNT):
        A = columns(kind, rng).astype(float)
        b = rng.integers(-3, 4, len(A))
        norms = np.linalg.norm(A, axis=0) if kind == "scaled" else np.ones(SIZE)
        w = number % 2 * rng.normal(size=SIZE) * (rng.random(SIZE) < 0.5) / norms
        tau = norms * np.abs(A.T @ b / norms).max() * 10 ** rng.uniform(-2, 0)
        found.append(pivots.Model(A.T @ A, A.T @ (A @ w - b), w, tau, tau))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *found)


def solve(model, dtype, iterations=1000):
    rule = StoppingRule(dtype(0), dtype(1e-9), np.int32(iterations))
    return jax.device_get(solve_all(jax.tree.map(dtype, model), rule))


def residual(model, w):
    slope = model.slope + np.einsum("bij,bj->bi", model.hessian, w - model.w)
    error = np.where(w == 0, np.abs(slope) - model.tau, np.abs(slope + model.tau * np.sign(w)))
    return np.max(error / model.tau, axis=1)


@pytest.mark.parametrize(("dtype", "share"), [(np.float64, 1e-8), (np.float32, 1e-2)])
@pytest.mark.parametrize("kind", ["correlated", "scaled", "wide", "ties"])
def test_it_finds_the_minimum_or_says_that_it_has_not(kind, dtype, share):
    model = models(kind)
    found = solve(model, dtype)
    allowed = share * (1 + residual(model, model.w))
    assert np.all((residual(model, found.w) <= allowed) | found.unfinished)
    assert found.unfinished.mean() <= (0.01 if dtype is np.float64 else 0.1)


def test_a_search_that_is_cut_short_has_still_gained():
    model = models("correlated")
    found = solve(model, np.float64, iterations=2)
    step = found.w - model.w
    smooth = np.einsum("bi,bi->b", step, model.slope + found.slope) / 2
    assert np.all(smooth + np.sum(model.tau * (np.abs(found.w) - np.abs(model.w)), axis=1) < 0)
    assert found.changes.max() == 2


def test_only_a_large_support_is_left_to_the_learned_method():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(4000, 260))
    b = A @ rng.normal(size=260) + rng.normal(size=4000)
    for fraction, is_large in (0.5, False), (0.001, True):
        tau = fraction * np.abs(A.T @ b).max()
        fit = osop.solve_lasso(A, b, tau)
        assert fit.success
        assert (np.count_nonzero(fit.x) > pivots.MOST_BASIC) == is_large
        assert np.any(fit.preconditioner != 1) == is_large
        assert np.abs(A.T @ (A @ fit.x - b)).max() <= tau * (1 + 1e-5)


def test_a_setting_for_the_learner_turns_them_off():
    default = osop.methods.os_prox_newton
    assert default() == default(pivots=True) != default(pivots=False)
    assert default(learning_rate=0.1) == default(learning_rate=0.1, pivots=False)
