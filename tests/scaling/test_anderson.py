"""The Anderson accelerator, on maps whose fixed points are known."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from osop_jax.scaling import anderson
from osop_jax.scaling.secants import Secants
from tests.compiling import quick_jit

DTYPES = [np.float32, np.float64]


def contraction(dtype):
    """A slow affine contraction of four variables, and its fixed point."""
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    M = basis * [0.98, 0.9, 0.5, -0.9] @ basis.T
    c = rng.normal(size=4)
    return M.astype(dtype), c.astype(dtype), np.linalg.solve(np.eye(4) - M, c)


def run(M, c, depth, iterations):
    def iterate(_, state):
        image = M @ state.trial + c
        return anderson.update(state, image, image - state.trial)

    return lax.fori_loop(0, iterations, iterate, anderson.init(jnp.zeros_like(c), depth)).image


@pytest.mark.parametrize("dtype", DTYPES)
def test_it_finds_a_fixed_point_that_the_plain_iteration_is_far_from(dtype):
    M, c, solution = contraction(dtype)
    plain, mixed = quick_jit(lambda M, c: (run(M, c, 0, 20), run(M, c, 5, 20)))(M, c)
    assert mixed.dtype == dtype
    np.testing.assert_allclose(mixed, solution, rtol=1e-3)
    powers = sum(np.linalg.matrix_power(M.astype(float), k) for k in range(20))
    np.testing.assert_allclose(plain, powers @ c, rtol=1e-4)
    assert np.abs(plain - solution).max() > 0.1


@pytest.mark.parametrize("spoiled", [1e3, np.nan])
def test_a_bad_extrapolation_is_undone_and_leaves_no_trace(spoiled):
    M, c, _ = contraction(np.float64)

    def evaluate(state, error=0.0):
        image = M @ state.trial + c + error
        return anderson.update(state, image, image - state.trial, aux=state.trial)

    @quick_jit
    def states(start):
        good = evaluate(evaluate(anderson.init(start, 5, aux=start)))
        undone = evaluate(good, spoiled)
        return good, undone, evaluate(undone)

    good, undone, later = states(np.zeros(4))
    assert not np.allclose(good.trial, good.image)
    np.testing.assert_array_equal(undone.trial, good.image)
    np.testing.assert_array_equal(undone.aux, good.aux)
    assert np.isfinite(later.trial).all()


def test_a_restart_forgets_the_old_map():
    M, c, _ = contraction(np.float64)

    @quick_jit
    def trials(start):
        state = anderson.init(start, 5)
        for _ in range(3):
            image = M @ state.trial + c
            state = anderson.update(state, image, image - state.trial)
        return anderson.update(anderson.restart(state, start), 100 * c, 100 * c).trial

    np.testing.assert_array_equal(trials(np.zeros(4)), 100 * c)


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_direction_is_that_of_a_least_squares_on_the_pairs_in_use(dtype):
    rng = np.random.default_rng(1)
    s, y = rng.normal(size=(2, 3, 6)) * np.array([1, 1e-4, 1])[:, None]
    r = rng.normal(size=6)
    weights = np.linalg.lstsq(y[:2].T, r)[0]
    pairs = Secants(s.astype(dtype), y.astype(dtype), np.int32(2))
    found = quick_jit(anderson.direction)(pairs, r.astype(dtype), 0.0)
    np.testing.assert_allclose(found, r + weights @ (s - y)[:2], rtol=1e-4)
