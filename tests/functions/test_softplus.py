"""The logistic loss's own softplus, against NumPy."""

import jax
import numpy as np
import pytest

from osop_jax.functions.kinks import softplus


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_it_is_right_to_rounding(dtype):
    t = np.r_[np.linspace(-60, 60, 2001), 1e-9, -1e-9, 1e30, np.inf, -np.inf].astype(dtype)
    expected = np.logaddexp(0, t.astype(np.longdouble)).astype(dtype)
    np.testing.assert_allclose(jax.jit(softplus)(t), expected, rtol=6 * np.finfo(dtype).eps)


def test_derivatives_at_zero():
    assert (jax.grad(softplus)(0.0), jax.hessian(softplus)(0.0)) == (0.5, 0.25)
