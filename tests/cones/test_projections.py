"""Projections, judged by Moreau's decomposition, and their derivatives by finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments.gpu.waits import tally
from osop_jax import Cones, route_for
from osop_jax.cones import psd

COUNT = 20_000
PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64])
EXPONENTS = np.resize([0.5, 0.3, 0.7, 0.01, 0.99, 1e-4, 0.5001, 1 / 3, 0.9], COUNT)
MIXED = Cones(2, 3, [3, 1, 5, 2], [3, 1, 2], 4, 4, [0.3, -0.3, 0.5, -0.8])


def hard_triples(rng, dtype, boundary):
    """Plain, badly scaled and sparse points, and those near the cone's or its polar's boundary."""
    ray, normal = (part / np.abs(part).max(axis=1, keepdims=True) for part in boundary)
    plain = rng.normal(size=(COUNT, 3))
    digits = np.finfo(dtype).precision + 3
    small = 10 ** rng.uniform(-digits, 0, (COUNT, 1))
    choices = [
        plain,
        plain * 10 ** rng.uniform(-3, 0, (COUNT, 3)),
        plain * 10 ** rng.uniform(-2 * digits, 0, (COUNT, 3)),
        np.round(plain),
        ray + small * normal,
        normal + small * ray,
        ray + small * plain,
        normal + small * plain,
    ]
    v = np.stack(choices)[rng.integers(len(choices), size=COUNT), np.arange(COUNT)]
    reach = 0.4 * np.log10(np.finfo(dtype).max)
    return (v * 10 ** rng.uniform(-reach, 2.3 * reach, (COUNT, 1))).astype(dtype)


def moreau_parts(cones, v):
    """`v = p − d` with `p ⟂ d`. Returns both in units of `v`, for a test of membership."""
    p = np.asarray(cones.project(v.ravel())).reshape(v.shape)
    d = np.asarray(cones.project_dual(-v.ravel())).reshape(v.shape)
    assert p.dtype == d.dtype == v.dtype
    unit = np.maximum(np.abs(v).max(axis=1, keepdims=True).astype(float), 1e-300)
    tol = 100 * np.finfo(v.dtype).eps
    p, d = p / unit, d / unit
    assert np.abs(p - d - v / unit).max() < tol
    assert np.abs(np.sum(p * d, axis=1)).max() < tol
    return p, d, float(tol)


def check_jacobians(cones, v, p):
    """Each is symmetric, lies between 0 and I, and maps the point to its projection."""
    columns = jax.jit(lambda v, basis: jax.vmap(cones.linearize(v))(basis))
    basis = np.tile(np.eye(3, dtype=v.dtype), COUNT)
    J = np.asarray(columns(v.ravel(), basis), float).reshape(3, COUNT, 3).transpose(1, 2, 0)
    tol = 1000 * np.finfo(v.dtype).eps
    assert np.abs(J - J.mT).max() < tol
    assert np.abs(np.linalg.eigvalsh(J) - 0.5).max() < 0.5 + tol
    scaled = v / np.maximum(np.abs(v).max(axis=1, keepdims=True).astype(float), 1e-300)
    assert np.abs(np.einsum("kij,kj->ki", J, scaled) - p).max() < tol


@PRECISIONS
def test_exponential_cone(dtype):
    rng = np.random.default_rng(0)
    rho = rng.normal(size=COUNT) * 10 ** rng.uniform(-2, 2, COUNT)
    one = np.ones(COUNT)
    boundary = np.c_[rho, one, np.exp(rho)], np.c_[one, 1 - rho, -np.exp(-rho)]
    v = hard_triples(rng, dtype, boundary)
    cones = Cones(exponential=COUNT)
    p, d, tol = moreau_parts(cones, v)
    x, y, z = (p + tol * np.array([-1, 1, 1])).T
    assert np.all(x <= y * np.log(z / y))
    x, y, z = (d + tol * np.array([-1, 1, 1])).T
    assert np.all(y >= x * (1 + np.log(-z / x)))
    check_jacobians(cones, v, p)


@PRECISIONS
def test_power_cone(dtype):
    rng = np.random.default_rng(1)
    a, b = EXPONENTS, 1 - EXPONENTS
    x, y = 10 ** rng.uniform(-4, 4, (2, COUNT))
    z = x**a * y**b * rng.choice([-1, 1], COUNT)
    v = hard_triples(rng, dtype, (np.c_[x, y, z], np.c_[-a / x, -b / y, 1 / z]))
    cones = Cones(power=EXPONENTS)
    p, d, tol = moreau_parts(cones, v)
    x, y, z = p.T
    assert np.all((x + tol) ** a * (y + tol) ** b >= np.abs(z) - tol)
    x, y, z = d.T
    assert np.all(((x + tol) / a) ** a * ((y + tol) / b) ** b >= np.abs(z) - tol)
    check_jacobians(cones, v, p)


@PRECISIONS
def test_second_order_and_psd_cones_of_many_sizes_and_scales(dtype):
    rng = np.random.default_rng(2)
    sizes = rng.integers(1, 60, 200)
    orders = rng.integers(1, 12, 60)
    cones = Cones(second_order=sizes, psd=orders)
    reach = 0.8 * np.log10(np.finfo(dtype).max)
    scales = 10 ** rng.uniform(-reach, reach, cones.block_count)[cones.blocks]
    v = rng.normal(size=cones.size)
    v[np.cumsum(sizes) - sizes] *= np.sqrt(sizes)  # So that all three cases occur.
    found = np.asarray(cones.project((v * scales).astype(dtype))) / scales
    for block in range(cones.block_count):
        rows = cones.blocks == block
        if block < len(sizes):
            t, norm = v[rows][0], np.linalg.norm(v[rows][1:])
            expected = v[rows] * (t > 0)
            if norm > abs(t):
                expected = (t + norm) / 2 * np.r_[1, v[rows][1:] / norm]
        else:
            i, j = np.triu_indices(orders[block - len(sizes)])
            weights = np.where(i == j, 1, np.sqrt(2))
            X = np.zeros((i.max() + 1,) * 2)
            X[j, i] = v[rows] / weights
            values, U = np.linalg.eigh(X)
            expected = ((U * np.maximum(values, 0)) @ U.T)[i, j] * weights
        np.testing.assert_allclose(found[rows], expected, atol=200 * np.finfo(dtype).eps)


@functools.partial(jax.jit, static_argnames="dual")
def derivatives(v, a, b, dual=False):
    """The projection, its derivative along `a`, and that one's along `b` in reverse mode."""
    project = MIXED.project_dual if dual else MIXED.project
    point, first = jax.jvp(project, (v,), (a,))
    second = jax.grad(lambda v: jax.jvp(project, (v,), (a,))[1] @ b)(v)
    return point, first, second


def check_against_differences(v, rng, dual=False):
    a, b = rng.normal(size=(2, MIXED.size))
    step = 1e-6
    _, first, second = derivatives(v, a, b, dual=dual)
    ahead, behind = (derivatives(v + sign * step * b, a, b, dual=dual) for sign in (1, -1))
    # The Jacobian and its derivative are symmetric in all of their indices.
    np.testing.assert_allclose(second, (ahead[1] - behind[1]) / (2 * step), atol=1e-5, rtol=1e-5)
    ahead, behind = (derivatives(v + sign * step * a, a, b, dual=dual) for sign in (1, -1))
    np.testing.assert_allclose(first, (ahead[0] - behind[0]) / (2 * step), atol=1e-6)


@pytest.mark.parametrize("dual", [False, pytest.param(True, marks=pytest.mark.full)])
def test_two_derivatives_match_finite_differences(dual):
    rng = np.random.default_rng(3)
    for _ in range(40):
        check_against_differences(rng.normal(size=MIXED.size), rng, dual)


def test_derivatives_at_repeated_eigenvalues_and_on_axes():
    rng = np.random.default_rng(4)
    U = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    for values in ([1, 1, -2], [2, -1, -1], [1, 1, 1], [-3, -3, -3]):
        v = rng.normal(size=MIXED.size)
        v[5:8] = values[1], 0, 0
        v[16:22] = psd.to_vector((U * values) @ U.T)
        v[26:35] = 1, 2, 0, 0, 1, -1, 1, 0, 1
        v[-12:-9] = 0, -values[1], 1
        v[-6:-3] = values[1], -2 * values[1], 0
        check_against_differences(v, rng)


def test_linearize_is_the_derivative_and_all_is_finite_at_kinks():
    rng = np.random.default_rng(5)
    apply = jax.jit(lambda v, a: MIXED.linearize(v)(a))
    a, b = rng.normal(size=(2, MIXED.size))
    points = [np.zeros(MIXED.size), *np.round(rng.normal(size=(60, MIXED.size)))]
    for v in points + [MIXED.project(v) for v in rng.normal(size=(20, MIXED.size))]:
        point, first, second = derivatives(np.asarray(v), a, b, dual=False)
        assert np.isfinite([point, first, second]).all()
        curved = slice(26, None)  # Rounding picks the side of a kink, and may differ by program.
        np.testing.assert_allclose(apply(v, v)[curved], point[curved], atol=1e-12)
    for scale in (1e-200, 1, 1e200):
        v = rng.normal(size=MIXED.size)
        first = derivatives(v, a, b, dual=False)[1]
        np.testing.assert_allclose(apply(scale * v, a), first, atol=1e-12)
        np.testing.assert_allclose(derivatives(scale * v, a, b, dual=False)[1], first, atol=1e-12)


def test_a_nan_stays_in_its_own_cone():
    for row in range(MIXED.zero, MIXED.size):
        v = jnp.ones(MIXED.size).at[row].set(jnp.nan)
        spoiled = np.isnan(MIXED.project(v))
        assert spoiled[row]
        assert not spoiled[MIXED.blocks != MIXED.blocks[row]].any()


def test_second_derivatives_on_a_power_cones_edge_are_finite_in_float32():
    cones = Cones(power=EXPONENTS[:900])
    rng = np.random.default_rng(6)
    v = (rng.uniform(size=(900, 3)) * [-1, 1, 0]).astype(np.float32).ravel()
    a = rng.normal(size=v.size).astype(np.float32)
    gradient = jax.grad(lambda v: cones.project(v) @ a)
    assert np.isfinite(jax.jit(lambda v: jax.jvp(gradient, (v,), (a,)))(v)).all()


def test_the_gpus_route_finds_the_same_roots_with_few_waits():
    cones = Cones(exponential=500, power=EXPONENTS[:500])
    v = np.random.default_rng(7).normal(size=cones.size)
    expected, serial = tally(cones.project, v)
    with route_for("gpu"):
        found, blocked = tally(cones.project, v)
    np.testing.assert_allclose(found, expected, atol=1e-14)
    assert blocked.waits <= 6 < serial.waits
