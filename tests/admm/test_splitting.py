"""The paper's four identities between ADMM and Douglas-Rachford splitting of the dual."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import osop_jax as osop
from osop_jax import functions
from osop_jax.linalg.singular import MAX_DIRECT_SIZE, pseudo_inverses

GAMMA, TAU = 0.03, 0.4
_rng = np.random.default_rng(0)
_R, B, P = _rng.standard_normal((3, 5, 5))
Q = _R @ _R.T + np.eye(5)
c, b, VARIABLE = _rng.standard_normal((3, 5)) / 3


def dual_pair():
    """`f(λ) = ψ*(−Bᵀλ)` and `g(λ) = φ*(−λ) + bᵀλ`, for a quadratic ψ and `φ = τ‖·‖₁`."""
    S = np.linalg.inv(Q)
    f = functions.quadratic(B @ S @ B.T, B @ S @ c)
    g = functions.proximable(lambda v: b @ v, lambda v, t: jnp.clip(v - t * b, -TAU, TAU))
    return f, g, c @ S @ c / 2


def dual_residual(variable):
    f, g, _ = dual_pair()
    p = f.prox(variable, GAMMA)
    return p - g.prox(2 * p - variable, GAMMA)


@pytest.fixture(scope="module")
def evaluated():
    problem = osop.methods.admm().prepare(functions.l1(TAU), functions.quadratic(Q, c), 1, B, b)
    gamma = jnp.asarray(GAMMA)
    factor = problem.factor(gamma)
    start = problem.start(factor, gamma, None, None, None)[0]
    point, gradient = problem.evaluate_with_gradient(factor, VARIABLE, start)
    assert 0 < np.count_nonzero(point.x) < 5
    return problem, factor, point, gradient


def test_fixed_point_residual(evaluated):
    point = evaluated[2]
    np.testing.assert_allclose(point.nu - GAMMA * B @ point.z, VARIABLE, atol=1e-10)
    r = point.x + B @ point.z - b
    np.testing.assert_allclose(dual_residual(VARIABLE), -GAMMA * r, atol=1e-9)
    np.testing.assert_allclose(point.residual, -GAMMA * r, atol=1e-12)


def test_probe_iterate(evaluated):
    problem, factor, point, _ = evaluated
    target = b - B @ point.z + P @ point.r
    z = np.linalg.solve(Q + GAMMA * B.T @ B, -c - B.T @ (point.nu + GAMMA * (target - b)))
    nu = point.nu + GAMMA * (target + B @ z - b)
    variable = VARIABLE - P @ dual_residual(VARIABLE)
    np.testing.assert_allclose(nu - GAMMA * B @ z, variable, atol=1e-9)
    probe = problem.evaluate(factor, variable, point)
    np.testing.assert_allclose(np.r_[probe.z, probe.nu], np.r_[z, nu], atol=1e-9)


def test_envelope_gradient(evaluated):
    f, g, _ = dual_pair()
    point, gradient = evaluated[2:]
    J = np.linalg.inv(np.eye(5) + GAMMA * B @ np.linalg.solve(Q, B.T))
    np.testing.assert_allclose(gradient, -(2 * J - np.eye(5)) @ point.r, atol=1e-9)
    expected = jax.grad(lambda v: osop.dre(f, g, GAMMA, v))(VARIABLE)
    np.testing.assert_allclose(gradient, expected, atol=1e-8)


def test_envelope_value(evaluated):
    f, g, constant = dual_pair()
    point = evaluated[2]
    value = TAU * np.abs(point.x).sum() + point.z @ Q @ point.z / 2 + c @ point.z
    lagrangian = value + point.nu @ point.r + GAMMA / 2 * point.r @ point.r
    assert abs(point.envelope + lagrangian) < 1e-12
    assert abs(point.envelope - osop.dre(f, g, GAMMA, VARIABLE) - constant) < 1e-9


@pytest.mark.full
@pytest.mark.parametrize("size", [12, MAX_DIRECT_SIZE + 1])
def test_pseudo_inverses_of_a_singular_matrix(size):
    rng = np.random.default_rng(1)
    left, right = (np.linalg.qr(rng.standard_normal((size, size)))[0] for _ in range(2))
    matrix = left * np.r_[np.geomspace(0.01, 1, size - 3), 0, 0, 0] @ right
    v, inverse = rng.standard_normal(size), np.linalg.pinv(matrix, 1e-10)
    solve, solve_transposed = pseudo_inverses(lambda x: jnp.matmul(matrix, x), jnp.asarray(v))
    np.testing.assert_allclose(solve(v), inverse @ v, atol=1e-6)
    np.testing.assert_allclose(solve_transposed(v), v @ inverse, atol=1e-6)
