"""Derivatives of sums of terms, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import osop_jax as osop
from osop_jax import functions as fn
from osop_jax import operators as op
from tests.compiling import quick_jit
from tests.terms.cases import SHAPE, misfit, picture, variation

CLEAN = picture(noise=0)


def difference(function, point, direction, step=1e-5):
    def at(sign):
        return function(jax.tree.map(lambda p, d: p + sign * step * d, point, direction))

    return (at(1) - at(-1)) / (2 * step)


def restoration_error(data, tol=1e-10):
    blur = op.convolution(data["kernel"], SHAPE)
    f, g = fn.least_squares(blur, data["b"]), fn.box(0, data["top"])
    solution = osop.solve(f, g, jnp.zeros(SHAPE), terms=[variation(data["weight"])], tol=tol)
    return jnp.sum((solution.x - CLEAN) ** 2) + solution.value


def test_gradients_in_weights_data_bounds_and_operators():
    kernel = np.array([[0, 0.1, 0], [0.05, 0.7, 0.1], [0, 0.05, 0]])
    data = {"weight": np.float64(0.05), "b": picture(), "kernel": kernel, "top": np.float64(0.8)}
    both = jax.jit(jax.value_and_grad(restoration_error))
    gradient = both(data)[1]
    rng = np.random.default_rng(0)
    for name, value in data.items():
        direction = jax.tree.map(np.zeros_like, data) | {name: rng.normal(size=value.shape)}
        expected = difference(lambda d: both(d)[0], data, direction, 1e-6)
        assert_allclose(np.sum(gradient[name] * direction[name]), expected, rtol=2e-3, err_msg=name)


def two_points(weight, b, method=None):
    """The two entries move together by `weight`, until they meet."""
    terms = [(fn.l1(weight), lambda x: x[1] - x[0])]
    return osop.solve(misfit(b), None, jnp.zeros_like(b), terms=terms, method=method)


@pytest.mark.parametrize(
    "method",
    [None, *(pytest.param(name, marks=pytest.mark.full) for name in ("condat_vu", "pd3o"))],
)
def test_both_modes_give_the_closed_form_for_x_y_and_the_value(method):
    def outputs(p):
        solution = two_points(p[0], p[1:], method)
        return jnp.append(solution.x, jnp.stack([solution.y[0], solution.value]))

    apart = [[1, 1, 0], [-1, 0, 1], [1, 0, 0], [2, -0.5, 0.5]]
    together = [[0, 0.5, 0.5], [0, 0.5, 0.5], [0, -0.5, 0.5], [0, -1.5, 1.5]]
    points = jnp.array([[0.5, 0, 3], [2, 0, 3]])
    for mode in (jax.jacfwd, jax.jacrev):
        assert_allclose(quick_jit(jax.vmap(mode(outputs)))(points), [apart, together], atol=1e-4)


@pytest.mark.full
def test_second_derivatives():
    def outputs(weight):
        solution = osop.solve(
            misfit(jnp.array([1.0, 2.0])),
            None,
            jnp.zeros(2),
            terms=[(fn.squared_l2(weight), 2 * np.eye(2))],
            tol=1e-10,
        )
        return jnp.stack([solution.x[1], solution.value])

    def closed(weight):
        return jnp.stack([2, 10 * weight]) / (1 + 4 * weight)

    assert_allclose(quick_jit(jax.hessian(outputs))(0.3), jax.hessian(closed)(0.3), rtol=1e-6)


@pytest.mark.full
def test_complex_derivatives_follow_jax():
    F = op.fourier((4,))
    b = np.array([3 + 1j, -1j, 0.5, 1 - 2j])

    def solved(b):
        return osop.solve(misfit(b), None, 0 * b, terms=[(fn.l1(1.6), F)], tol=1e-10).x

    def closed(b):
        z = jnp.fft.fft(b, norm="ortho")
        return jnp.fft.ifft(z * jnp.maximum(1 - 1.6 / jnp.abs(z), 0), norm="ortho")

    def both_modes(function, v):
        return jax.jvp(function, (b,), (v,))[1], jax.vjp(function, b)[1](v)[0]

    v = np.array([1j, 2, -1 + 1j, 0.3])
    assert_allclose(quick_jit(lambda v: both_modes(solved, v))(v), both_modes(closed, v), atol=1e-7)


def denoising_error(weight, b, **options):
    x = osop.solve(misfit(b), None, b, terms=[variation(weight, b.shape)], **options).x
    return jnp.sum((x - picture(shape=b.shape, noise=0).astype(b.dtype)) ** 2)


@pytest.mark.full
@pytest.mark.parametrize("side", [24, 112])
def test_the_gradient_in_the_weight_at_the_default_tolerance(side):
    b = picture(shape=(side, side))
    expected = difference(lambda w: denoising_error(w, b, tol=1e-8), 0.05, 1.0, 1e-4)
    assert_allclose(jax.grad(denoising_error)(0.05, b), expected, rtol=2e-3)
    single = jax.grad(denoising_error)(np.float32(0.05), b.astype(np.float32))
    assert_allclose(single, expected, rtol=2e-2)


def test_a_failed_member_does_not_spoil_a_shared_gradient():
    def loss(weight, b):
        solution = jax.vmap(lambda b: two_points(weight, b))(b)
        return jnp.sum(jnp.where(solution.success, solution.x[:, 0], 0))

    b = jnp.array([[0, 3], [jnp.nan, 1], [5, 0], [1, 9]])
    assert_allclose(quick_jit(jax.grad(loss))(0.5, b), 1, atol=1e-4)


@pytest.mark.full
def test_a_picture_in_float32_has_the_point_and_the_gradient_of_float64():
    """Neither an offset nor a hot pixel may hide the rest of it."""
    b = np.stack([picture(shape=(20, 20))] * 3).astype(np.float32)
    b[1] += 1000
    b[2, 3, 4] = 1e7
    probe = np.random.default_rng(0).normal(size=(20, 20))

    def gradients(b, **options):
        def loss(b):
            solution = osop.solve(misfit(b), None, b, terms=[variation(0.07, b.shape)], **options)
            return jnp.sum(probe.astype(b.dtype) * solution.x), solution

        return quick_jit(jax.vmap(jax.grad(loss, has_aux=True)))(b)

    expected, exact = gradients(b.astype(float), tol=1e-11)
    with jax.enable_x64(False):
        found, solution = gradients(b)
    assert solution.success.all()
    assert_allclose(solution.x, exact.x, rtol=1e-6, atol=0.02)
    assert_allclose(found, expected, atol=0.01 * np.abs(expected).max())
