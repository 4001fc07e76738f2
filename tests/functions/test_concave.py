"""MCP and SCAD."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import cumulative_trapezoid

import osop_jax as osop
from osop_jax import functions as fn
from tests.compiling import quick_jit

TAU, GAMMA = 0.7, 3.0
GRID = np.linspace(0, 14, 28001)
# Each penalty by its definition, which is its slope.
SLOPES = {
    "mcp": np.maximum(TAU - GRID / GAMMA, 0),
    "scad": np.clip((GAMMA * TAU - GRID) / (GAMMA - 1), 0, TAU),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", SLOPES)
def test_the_prox_is_a_global_minimiser_at_any_step(name, dtype):
    penalty = getattr(fn, name)(TAU, GAMMA)
    values = cumulative_trapezoid(SLOPES[name], GRID, initial=0)
    v = np.linspace(-13, 13, 301).astype(dtype)
    prox = quick_jit(penalty.prox_and_value)
    assert_allclose(prox(v, dtype(0))[0], v)
    for step in 0.1, 1.9, 2.0, 2.5, 3.0, 4.0, 90.0:
        x, total = map(np.asarray, prox(v, dtype(step)))
        own = np.interp(np.abs(x), GRID, values)
        least = np.min(values + (GRID - np.abs(v)[:, None]) ** 2 / (2 * step), axis=1)
        assert_allclose(own + (x - v) ** 2 / (2 * step), least, atol=2e-6)
        assert_allclose(total, own.sum(), rtol=1e-5)


@pytest.mark.full
@pytest.mark.parametrize("name", SLOPES)
def test_a_solve_is_stationary_and_has_its_derivatives(name):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(60, 20)) / np.sqrt(60)
    b = A[:, :6] @ [5, -4, 2.3, -2, 1.7, 1.4] + rng.normal(size=60) / 4

    def total(parameters):
        found = osop.solve(fn.least_squares(A, b), getattr(fn, name)(*parameters), np.zeros(20))
        return found.x.sum(), found

    solve = quick_jit(jax.value_and_grad(total, has_aux=True))
    at = np.array([TAU, GAMMA])
    (_, found), slopes = solve(at)
    x = np.asarray(found.x)
    gradient, pull = A.T @ (A @ x - b), np.interp(np.abs(x), GRID, SLOPES[name])
    assert found.success and np.any((pull > 0) & (pull < TAU)) and np.any(x == 0)
    assert (
        np.where(x == 0, np.abs(gradient) - TAU, np.abs(gradient + pull * np.sign(x))).max() < 1e-5
    )
    differences = [(solve(at + h)[0][0] - solve(at - h)[0][0]) / 2e-3 for h in 1e-3 * np.eye(2)]
    assert_allclose(slopes, differences, rtol=5e-3)
    assert solve(np.array([TAU, 0.0]))[0][1].status == osop.Status.INVALID_DATA
