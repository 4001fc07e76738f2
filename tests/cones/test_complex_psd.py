"""Hermitian blocks, against NumPy's eigenvalues and the equations that define a scaling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from osop_jax import Cones
from osop_jax.cones import as_cones, psd
from osop_jax.cones.base import Move
from osop_jax.cones.geometry import geometry_of, padded
from tests.compiling import quick_jit

ORDERS = [3, 1, 4]  # One batch, with padding.
CONES = Cones(nonnegative=1, psd=[1], complex_psd=ORDERS)


def packed(matrices):
    """The rows of `CONES`, written out entry by entry."""
    rows = [1.0, 1.0]
    for X in matrices:
        for j in range(len(X)):
            rows.append(X[j, j].real)
            for entry in np.sqrt(2) * X[j + 1 :, j]:
                rows += [entry.real, entry.imag]
    return np.array(rows)


def hermitian(rng):
    squares = (rng.normal(size=(n, n, 2)) @ [1, 1j] for n in ORDERS)
    return [X + X.conj().T for X in squares]


def mapped(function, matrices):
    return [(U * function(values)) @ U.conj().T for values, U in map(np.linalg.eigh, matrices)]


def test_the_rows_follow_the_real_blocks():
    cones = as_cones({"l": 1, "s": [2], "cs": [2, 1], "ep": 1})
    assert cones == Cones(0, 1, (), [2], 1, complex_psd=[2, 1])
    assert np.bincount(cones.blocks).tolist() == [1, 3, 4, 1, 3]
    assert (cones.size, cones.block_count) == (12, 5)


def test_a_matrix_and_its_rows():
    matrices = hermitian(np.random.default_rng(0))
    rows = packed(matrices)[2:11]
    assert_allclose(psd.to_vector(matrices[0], hermitian=True), rows)
    assert_allclose(psd.to_matrix(rows, hermitian=True), matrices[0])
    with pytest.raises(ValueError, match="n² entries"):
        psd.to_matrix(np.ones(3), hermitian=True)
    with pytest.raises(TypeError, match="real numbers"):
        psd.to_vector(matrices[0])


@pytest.mark.parametrize(("dtype", "scale"), [(np.float64, 1e100), (np.float32, 1e-12)])
def test_the_projection_clips_the_eigenvalues(dtype, scale):
    matrices = hermitian(np.random.default_rng(0))
    found = CONES.project((scale * packed(matrices)).astype(dtype))
    assert found.dtype == dtype
    expected = packed(mapped(lambda values: np.maximum(values, 0), matrices))
    assert_allclose(found / scale, expected, atol=100 * np.finfo(dtype).eps)


def test_the_derivatives_are_finite_differences():
    rng = np.random.default_rng(1)
    v, d = packed(hermitian(rng)), rng.normal(size=CONES.size)
    expected = (CONES.project(v + 1e-6 * d) - CONES.project(v - 1e-6 * d)) / 2e-6
    both = quick_jit(lambda v, d: (CONES.linearize(v)(d), jax.vjp(CONES.project, v)[1](d)[0]))
    assert_allclose(both(v, d), [expected, expected], atol=1e-7)


def test_the_scaling_and_the_longest_step():
    rng = np.random.default_rng(2)
    S, Y, D = mapped(np.exp, hermitian(rng)), mapped(np.exp, hermitian(rng)), hermitian(rng)
    geometry = geometry_of(CONES)

    @quick_jit
    def measure(s, y, d):
        scalings = geometry.scale(s, y)
        roots = [scaled.root for scaled in scalings]
        point = padded([scaled.point for scaled in scalings])
        rate, _ = geometry.follow(scalings, Move(d, 0 * d, 0 * point))
        back = geometry.transposed(roots, point), geometry.stiffness(roots, s)
        return jnp.stack(back), geometry.shadow(y), rate

    back, shadow, rate = measure(packed(S), packed(Y), packed(D))
    assert_allclose(back, [packed(Y)] * 2, atol=1e-7)
    assert_allclose(shadow, packed(map(np.linalg.inv, Y)), atol=1e-7)
    least = min(np.linalg.eigvals(X).real.min() for X in map(np.linalg.solve, S, D))
    assert_allclose(rate, -least)
    assert_allclose(geometry.centre(float), packed(map(np.eye, ORDERS)))


def test_blocks_of_many_orders_make_few_batches():
    assert len(geometry_of(Cones(psd=range(1, 80))).batches) <= 4
