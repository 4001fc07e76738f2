"""The dual's constants and the KKT bounds, on trajectories of OS-ADMM."""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from osop_jax import functions as fn
from osop_jax import scaling, theory
from tests.theory.problems import envelope as composite_envelope
from tests.theory.problems import squares, states

K = 400
_rng = np.random.default_rng(3)
B = np.eye(3) + 0.2 * _rng.standard_normal((3, 3))
b, c, Q = _rng.standard_normal(3), 2 * _rng.standard_normal(3), np.diag([1.0, 1.5, 2.0])
PHI = fn.box(-0.5, 0.5)
PSI = {
    "quadratic": fn.quadratic(Q, c),
    "general": lambda z: z @ z / 2 + jnp.sum(jax.nn.softplus(z)) + c @ z,
}
kinds = pytest.mark.parametrize("kind", PSI)


def envelope(points):
    return np.asarray(jax.vmap(lambda point: point.envelope)(points))


@functools.cache
def run(kind):
    psi, extra = PSI[kind], {}
    if kind == "general":
        own = theory.Constants(size=3, L=1.25, mu=1, H=1 / (6 * 3**0.5))
        extra = {"psi_constants": own, "radius": 0.75**0.5, "image_bound": 5.0}
    dual = theory.admm_constants(PHI, psi, 1.0, B, b, **extra)
    plan = theory.prescribe(dual, K, "admm", preconditioner=scaling.dense(0.05), gamma=0.3 / dual.L)
    problem = plan.method.prepare(PHI, psi, 1.0, B, b)
    found = states(plan.method, problem, K)
    reduced = jax.jit(jax.value_and_grad(lambda x: psi(np.linalg.inv(B) @ (b - x))))
    best = scipy.optimize.minimize(
        reduced, np.zeros(3), jac=True, bounds=[(-0.5, 0.5)] * 3, tol=1e-15
    )

    first = jax.tree.map(lambda leaf: leaf[0], (found.factor, found.point))
    at = jax.jit(jax.vmap(lambda v: problem.evaluate_with_gradient(first[0], v, first[1])))
    variable = found.point.nu - plan.gamma * found.point.Bz
    gradient = at(variable)[1]
    gap = envelope(found.point) + best.fun
    return SimpleNamespace(
        dual=dual, plan=plan, at=at, gap=gap, gradient=gradient, found=found, variable=variable
    )


def test_the_dual_constants_by_hand():
    own = theory.Constants(size=2, L=4, mu=2, H=5)
    extra = {"psi_constants": own, "radius": 2, "image_bound": 7}
    found = theory.admm_constants(PHI, fn.zero(), 3.0, np.diag([1.0, 4.0]), [3, 4], **extra)
    assert found == theory.ADMMConstants(size=2, L=8, mu=0.25, H=40, D=7, G=11, B_norm=4)
    assert_allclose(theory.kkt_bounds(found, 1 / 16, gap=1), [8, 2])
    assert_allclose(theory.kkt_bounds(found, 1 / 16, gap=1, gradient_norm=1), [3, 0.75])


def test_the_standard_form_split_has_a_smooth_dual_that_is_not_strongly_convex():
    A, stacked = np.vstack([np.zeros((1, 3)), np.eye(3)]), np.vstack([B[:1], -np.eye(3)])
    found = theory.admm_constants(fn.nonnegative(), PSI["quadratic"], A, stacked, np.eye(4)[0])
    assert (found.size, found.mu, found.H) == (4, 0, 0)
    assert np.linalg.norm(stacked @ np.linalg.solve(Q, stacked.T), 2) <= found.L


def test_admm_is_douglas_rachford_on_the_dual():
    at, inverse = run("quadratic"), np.linalg.inv(Q)
    f = fn.quadratic(B @ inverse @ B.T, B @ inverse @ c, c @ inverse @ c / 2)
    g = fn.conjugate(fn.shifted(PHI, b))
    shape = scaling.dense(0.05)
    method = theory.prescribe(at.dual, K, "drs", preconditioner=shape, gamma=at.plan.gamma).method
    problem = method.prepare(f, g, np.zeros(3))
    point = states(method, problem, 30, at.variable[0]).point
    assert_allclose(point.x, at.variable[:31], atol=1e-10)
    assert_allclose(point.residual, -at.plan.gamma * at.found.point.r[:31], atol=1e-10)
    assert_allclose(point.envelope, envelope(at.found.point)[:31], atol=1e-10)
    assert_allclose(composite_envelope(problem, point.x)[1], at.gradient[:31], atol=1e-10)


@kinds
def test_the_admm_envelope_has_its_constants(kind):
    at, rng = run(kind), np.random.default_rng(4)
    u, v = (at.variable + 0.3 * rng.standard_normal((K + 1, 3)) for _ in "uv")
    (here, gradient), (there, other) = at.at(u), at.at(v)
    assert np.sqrt(squares([here.Bz, there.Bz, at.found.point.Bz]).max()) <= at.dual.D
    L, mu = at.plan.envelope
    assert np.all(squares(gradient - other) <= L**2 * squares(u - v))
    bend = envelope(there) - envelope(here) - np.sum(gradient * (v - u), 1)
    assert np.all(bend >= mu / 2 * squares(u - v))


@kinds
def test_the_kkt_residuals_are_bounded_along_the_run(kind):
    at = run(kind)
    x, z, y = at.found.x, at.found.z, at.found.y
    feasibility = np.sqrt(squares(x + z @ B.T - b))
    stationarity = np.sqrt(squares(jax.vmap(jax.grad(PSI[kind]))(z) + y @ B))
    assert_allclose(x, np.clip(x - y, -0.5, 0.5), atol=1e-12)
    assert feasibility[0] > 0.1 and at.gap.min() > -1e-12
    for given in (
        {"gap": at.gap + 1e-12},
        {"gradient_norm": np.sqrt(squares(at.gradient)) + 1e-12},
    ):
        bounds = theory.kkt_bounds(at.dual, at.plan.gamma, **given)
        assert np.all(feasibility <= bounds.feasibility)
        assert np.all(stationarity <= bounds.stationarity + 1e-10)


@kinds
def test_the_global_rates_hold_for_os_admm(kind):
    at = run(kind)
    plan, gap = at.plan, at.gap[0]
    assert plan.progress > 0 and np.all(np.diff(at.gap) <= 1e-12)
    assert not np.any(at.found.null_step.by_residual[at.gap > 1e-10])
    bound = theory.stationarity_rate(gap, plan.gamma, plan.progress, K)
    assert squares(at.gradient[:K]).min() <= bound
    mu = theory.residual_pl_constant(at.dual, plan.gamma, "admm")
    assert at.gap[K] <= theory.linear_rate(gap, mu, plan.progress, K) + 1e-12
    assert kind == "general" or mu > 0
