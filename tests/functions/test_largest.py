"""Norms and sets at points near the largest number, where sums overflow and reciprocals vanish."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import osop_jax as osop
from osop_jax import functions as fn
from osop_jax.functions.kinks import norm
from tests.compiling import quick_jit
from tests.functions.catalogue import FALLING, GROUPS, WIDE, b, each, tau

PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64])
ROWS = [[0.45, 0.6, 0, 0, 0, 0], [0.6, -0.7, 0.5, -0.65, 0.55, 0.7], [0.7, 0.6, 0.7, 0.5, 0.4, 0.3]]

# From a length to a function whose prox scales with that length and the point together.
OF_VECTORS = {
    "l1": fn.l1,
    "l2": fn.l2,
    "linf": fn.linf,
    "group_l2": lambda size: fn.group_l2(size, GROUPS),
    "total_variation": fn.total_variation,
    "sorted_l1": lambda size: fn.sorted_l1(size * FALLING.astype(size.dtype)),
    "l1_ball": fn.l1_ball,
    "l2_ball": fn.l2_ball,
    "simplex": fn.simplex,
    "halfspace": lambda size: fn.halfspace(tau.astype(size.dtype), -size),
    "affine": lambda size: fn.affine(WIDE.astype(size.dtype), size * b[:3].astype(size.dtype)),
    "monotone_cone": lambda _: fn.monotone_cone(),
    "second_order_cone": lambda _: fn.second_order_cone(),
}
OF_MATRICES = {
    "l2_along": lambda size: fn.l2(size, axis=0),
    "l2_ball_along": lambda size: fn.l2_ball(size, axis=0),
    "rows": fn.group_l2,
    "nuclear": fn.nuclear,
    "nuclear_ball": fn.nuclear_ball,
    "spectral_ball": fn.spectral_ball,
    "psd_cone": lambda _: fn.psd_cone(),
}
BUILDERS = OF_VECTORS | OF_MATRICES


@PRECISIONS
@each([pytest.param(name, marks=() if "l2" in name else pytest.mark.full) for name in BUILDERS])
def test_proxes_and_values_scale_up_to_the_largest_number(name, dtype):
    @quick_jit
    def look(v, size):
        f = BUILDERS[name](size)
        point = f.prox(v, 1.0)
        return point, f.conjugate_prox(v, 1.0), f(v) == 0, f(point) == 0

    huge = float(np.finfo(dtype).max)
    for row in np.array(ROWS):
        v = row if name in OF_VECTORS else row[:4].reshape(2, 2)
        expected = look(dtype(v), dtype(0.2))
        found = look(dtype(huge * v), dtype(huge * 0.2))
        for point, wanted in zip(found[:2], expected[:2], strict=True):
            assert_allclose(np.float64(point) / huge, wanted, atol=50 * np.finfo(dtype).eps)
        assert found[2:] == expected[2:]


@PRECISIONS
@pytest.mark.parametrize(
    ("project", "expected"),
    [
        (lambda v: fn.l2_ball(1.0).prox(v, 1.0), [0.6, 0.8]),
        (lambda v: fn.l2_ball(1.0, axis=0).prox(v, 1.0), [0.6, 0.8]),
        (lambda v: fn.l2().conjugate_prox(v, 1.0), [0.6, 0.8]),
        (lambda v: fn.group_l2(1.0, [0, 0]).conjugate_prox(v, 1.0), [0.6, 0.8]),
        (lambda v: fn.l2_ball().prox(v[0] + 1j * v[1], 1.0), 0.6 + 0.8j),
        (lambda v: fn.spectral_ball().prox(v[None], 1.0)[0], [0.6, 0.8]),
        (lambda v: fn.nuclear_ball().prox(v[None], 1.0)[0], [0.6, 0.8]),
        (lambda v: fn.l2_ball().prox(fn.second_order_cone().prox(v, 1.0), 1.0), [0.5**0.5] * 2),
        (lambda v: fn.l1_ball().prox(v, 1.0), [0, 1]),
        (lambda v: fn.simplex().prox(v, 1.0), [0, 1]),
    ],
)
def test_a_huge_point_projects_on_a_unit_ball(project, expected, dtype):
    v = dtype([0.45, 0.6]) * np.finfo(dtype).max
    # A compiler simplifies in other ways when the point is a constant.
    for found in (jax.jit(project)(v), jax.jit(lambda: project(v))()):
        assert_allclose(found, expected, rtol=10 * np.finfo(dtype).eps)


@PRECISIONS
def test_the_value_of_a_norm_is_right_up_to_the_largest_number(dtype):
    huge = float(np.finfo(dtype).max)
    norms = [fn.l2(), fn.l2(axis=1), fn.group_l2(), fn.group_l2(1.0, [0]), fn.nuclear()]
    v = dtype([[0.45 * huge, 0.6 * huge]])
    values = jax.jit(lambda: [f(v) for f in [*norms, norm]])()
    assert_allclose(values, 0.75 * huge, rtol=10 * np.finfo(dtype).eps)


def test_a_huge_group_leaves_the_others_their_norms():
    found = fn.group_l2(1.0, [0, 1, 1]).prox(np.float32([3e38, 3, 4]), 1.0)
    assert_allclose(found, [3e38, 2.4, 3.2], rtol=1e-6)


@PRECISIONS
def test_cones_project_up_to_the_largest_number(dtype):
    cones, huge = osop.Cones(second_order=[3], psd=[2]), float(np.finfo(dtype).max)
    v = np.array([0, 0.45, 0.6, 0.6, 0, -0.7])
    found = np.float64(cones.project(dtype(huge * v))) / huge
    assert_allclose(found, [0.375, 0.225, 0.3, 0.6, 0, 0], atol=10 * np.finfo(dtype).eps)
