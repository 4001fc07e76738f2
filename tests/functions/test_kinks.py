"""Which derivative a prox has at a kink, and second derivatives where a spectrum repeats."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from osop_jax import functions as fn
from tests.compiling import quick_jit


@quick_jit
def jacobians(g, v):
    return [mode(g.prox)(v, 1.0).reshape(v.size, v.size) for mode in (jax.jacfwd, jax.jacrev)]


def test_the_group_prox_at_a_zero_group():
    g, v = fn.group_l2(1.0, [0, 0, 1, 1]), np.array([0.0, 0.0, 3.0, 4.0])
    assert_allclose(g.prox(v, 1.0), [0, 0, 2.4, 3.2])
    expected = np.zeros((4, 4))
    expected[2:, 2:] = 0.8 * np.eye(2) + np.outer(v[2:], v[2:]) / 125
    assert_allclose(jacobians(g, v), [expected] * 2)


@pytest.mark.parametrize(
    ("g", "v", "expected"),
    [
        (fn.l1(), [1, -1], 0),
        (fn.l2(), [1, 0], 0),
        (fn.linf(), [0.5, 0.5], 0),
        (fn.total_variation(), [1, -1], 0.5),
        (fn.nuclear(), np.eye(2), 0),
        (fn.box(0, 1), [0, 1], 0),
        (fn.simplex(), [1, 0], 0),
        (fn.l2_ball(), [1, 0], np.diag([0, 1])),
        (fn.halfspace([1, 0], 0), [0, 0], np.diag([0, 1])),
        (fn.second_order_cone(), [0, 0], 0),
        (fn.psd_cone(), np.zeros((2, 2)), 0),
        (fn.l1(0.0), [0, 0], np.eye(2)),
        (fn.l2(0.0), [0, 0], np.eye(2)),
        (fn.linf(0.0), [0, 0], np.eye(2)),
        (fn.total_variation(0.0), [0, 0], np.eye(2)),
        (fn.nuclear(0.0), np.zeros((2, 2)), np.eye(4)),
    ],
)
def test_a_tie_counts_as_active_unless_the_weight_is_zero(g, v, expected):
    for found in jacobians(g, np.asarray(v, float)):
        assert_allclose(found, expected, atol=1e-14)


@pytest.mark.parametrize(
    ("g", "values"), [(fn.nuclear(), [3, 3, 0, 0]), (fn.psd_cone(), [2, 2, -1, -1])]
)
def test_second_derivatives_at_a_repeated_spectrum(g, values):
    U, direction, weights = np.random.default_rng(0).standard_normal((3, 4, 4))
    U = np.linalg.qr(U)[0]
    slope = jax.grad(
        lambda t: np.ravel(weights) @ g.prox(U * values @ U.T + t * direction, 1.0).ravel()
    )
    both = quick_jit(lambda t: jax.jvp(slope, (t,), (1.0,)))
    assert_allclose(both(0.0)[1], (both(1e-5)[0] - both(-1e-5)[0]) / 2e-5, rtol=1e-6)
