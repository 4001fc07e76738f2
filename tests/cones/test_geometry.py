"""Barriers, scalings and spectra, against their defining equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments.bench.conic_checks import is_inside
from experiments.planted.conic_families import complementary
from osop_jax import Cones
from osop_jax.cones.base import Move
from osop_jax.cones.geometry import geometry_of, padded
from tests.compiling import quick_jit

# The second-order and the PSD cones are padded.
CONES = Cones(0, 2, [2, 5], [3, 2], 2, 1, [0.2, -0.7])
GEOMETRY = geometry_of(CONES)
SOFTNESS = 1e-3


@quick_jit
def measure(s, y, v, d):
    scalings = GEOMETRY.scale(s, y)
    roots = [scaled.root for scaled in scalings]
    point = padded([scaled.point for scaled in scalings])
    rate, _ = GEOMETRY.follow(scalings, Move(d, 0 * d, 0 * point))
    jacobian = CONES.linearize(v)
    softened = jacobian(d) + SOFTNESS * (d - jacobian(d))
    return {
        "scaled s": (GEOMETRY.apply(roots, s), point),
        "scaled y": (GEOMETRY.transposed(roots, point), y),
        "stiffness": (GEOMETRY.stiffness(roots, s), y),
        "inverse": (
            GEOMETRY.apply(roots, GEOMETRY.shadow(y)),
            padded([c.inverse for c in scalings]),
        ),
        "degree": (GEOMETRY.shadow(y) @ y, jnp.asarray(GEOMETRY.degree, float)),
        "spectrum": (
            GEOMETRY.stiffness(GEOMETRY.linearize(v, SOFTNESS), softened),
            d - jacobian(d),
        ),
    }, rate


@pytest.mark.parametrize("depth", [1.0, 1e-4])
@pytest.mark.parametrize("seed", range(8))
def test_the_defining_equations_hold(seed, depth):
    rng = np.random.default_rng(seed)
    s, y, inside = complementary(rng, CONES)
    d = 3 * rng.normal(size=s.size)
    interior_s = s + depth * inside
    pairs, rate = measure(interior_s, y + depth * inside, s - y, d)
    for name, (found, expected) in pairs.items():
        assert_allclose(found, expected, rtol=1e-6, atol=1e-6, err_msg=name)
    if rate < 1e3:  # The search in a three-dimensional cone gives up on shorter steps.
        assert is_inside(CONES, interior_s + d / rate)
        assert not is_inside(CONES, interior_s + 1.5 * d / rate, slack=0)


def test_the_centre_is_its_own_shadow():
    centre = GEOMETRY.centre(float)
    assert_allclose(quick_jit(GEOMETRY.shadow)(centre), centre, atol=1e-9)


def test_a_mean_is_over_each_cone():
    v = np.random.default_rng(0).normal(size=CONES.size)
    expected = np.bincount(CONES.blocks, v) / np.bincount(CONES.blocks)
    assert_allclose(quick_jit(GEOMETRY.mean)(v), expected[CONES.blocks])


def test_strictness_fails_where_any_one_cone_has_neither_slack_nor_force():
    s, y, _ = complementary(np.random.default_rng(0), CONES)
    kept = np.arange(-1, CONES.block_count)[:, None] != CONES.blocks
    strict = quick_jit(jax.vmap(GEOMETRY.is_strict, (0, 0, None)))(kept * s, kept * y, 1e-6)
    assert strict.tolist() == [True] + [False] * CONES.block_count
