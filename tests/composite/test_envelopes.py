"""`moreau`, `fbe` and `dre`: their definitions, the sandwich bound and the gradient identity."""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import osop_jax as osop
from osop_jax import functions as fn
from tests.compiling import quick_jit
from tests.functions.catalogue import CASES, A, N, b, c, points, tau

ENVELOPES = {"fbe": osop.fbe, "dre": osop.dre}
PAIRS = [
    ("least_squares", "l1"),
    ("quadratic", "simplex"),
    ("logistic", "group_l2"),
    ("multinomial", "nuclear"),
]
FRACTIONS = (0.01, 0.5, 1.0, 3.0)
kinds = pytest.mark.parametrize("kind", ENVELOPES)
pairs = pytest.mark.parametrize("names", PAIRS, ids="+".join)


@functools.cache
def survey(kind, names):
    """The envelope and its gradient, beside the paper's `p`, `q` and `∇²f(p)`, at many points."""
    f, g = (CASES[name].function for name in names)
    shape, L = CASES[names[0]].shape, float(jax.jit(type(f).lipschitz)(f))

    def look(x, gamma):
        p = x if kind == "fbe" else f.prox(x, gamma)
        q = g.prox(p - gamma * jax.grad(f)(p), gamma)
        value, gradient = jax.value_and_grad(ENVELOPES[kind], 3)(f, g, gamma, x)
        return {
            "value": value,
            "gradient": gradient.ravel(),
            "residual": (p - q).ravel(),
            "at_p": f(p) + g(p),
            "at_q": f(q) + g(q),
            "model": f(p) + jnp.vdot(jax.grad(f)(p), q - p) + g(q),
            "hessian": jax.hessian(f)(p).reshape(N, N),
        }

    look = quick_jit(jax.vmap(look, (0, None)))
    return [
        SimpleNamespace(gamma=t / L, L=L, **jax.device_get(look(points(shape), t / L)))
        for t in FRACTIONS
    ]


@pytest.mark.full
@kinds
@pairs
def test_the_sandwich_bound(kind, names):
    for at in survey(kind, names):
        gap = np.sum(at.residual**2, 1) / (2 * at.gamma)
        slack = 1e-10 * (1 + np.abs(at.value) + gap)
        assert np.all(at.at_q + (1 - at.gamma * at.L) * gap <= at.value + slack)
        assert np.all(at.value <= at.at_p - gap + slack)
        assert np.all(np.abs(at.value - at.model - gap) <= slack)


@pytest.mark.full
@kinds
@pairs
def test_the_gradient_is_the_residual_in_a_variable_metric(kind, names):
    for at in survey(kind, names):
        H, identity = at.gamma * at.hessian, np.eye(N)
        D = identity - (H if kind == "fbe" else 2 * np.linalg.solve(identity + H, H))
        expected = np.einsum("kij,kj->ki", D, at.residual)
        assert_allclose(at.gamma * at.gradient, expected, rtol=1e-9, atol=1e-10)


@kinds
def test_the_envelope_has_the_minimum_of_the_objective(kind):
    f, g, gamma = fn.shifted(fn.squared_l2(2.0), c), fn.l1(1.0), 0.25
    solution = np.sign(c) * np.maximum(np.abs(c) - 0.5, 0)
    x = solution + (kind == "dre") * gamma * 2 * (solution - c)
    value, gradient = jax.jit(jax.value_and_grad(ENVELOPES[kind], 3))(f, g, gamma, x)
    assert_allclose(value, np.sum((solution - c) ** 2 + np.abs(solution)))
    assert_allclose(gradient, 0, atol=1e-14)


def test_the_moreau_envelope_of_l1_is_the_huber_function():
    x, gamma = points((N,)), 0.7
    both = jax.vmap(jax.value_and_grad(osop.moreau, 2), (None, None, 0))
    value, gradient = jax.jit(both)(fn.l1(1.0), gamma, x)
    huber = np.where(np.abs(x) <= gamma, x**2 / (2 * gamma), np.abs(x) - gamma / 2)
    assert_allclose(value, huber.sum(1))
    assert_allclose(gradient, np.clip(x / gamma, -1, 1))


def test_the_moreau_envelopes_of_a_function_and_its_conjugate_sum_to_a_square():
    g, gamma, x = CASES["linf"].function, 0.7, points((N,))
    total = jax.vmap(
        lambda x: osop.moreau(g, gamma, x) + osop.moreau(fn.l1_ball(2), 1 / gamma, x / gamma)
    )
    assert_allclose(jax.jit(total)(x), np.sum(x**2, 1) / (2 * gamma), atol=1e-12)


def test_the_gradient_never_differentiates_the_prox():
    def opaque(v, gamma):
        return jax.pure_callback(lambda v: np.maximum(v, 0), v, v)

    g = fn.proximable(lambda x: 0.0, opaque)
    assert_allclose(jax.grad(osop.moreau, 2)(g, 0.5, c), 2 * np.minimum(c, 0))


@pytest.mark.parametrize("kind", ["moreau", *ENVELOPES])
def test_derivatives_in_the_step_the_data_and_the_point_match_finite_differences(kind):
    def envelope(t):
        f = fn.least_squares(A + t[0], b)
        g = fn.separable(fn.box(-tau * (1 + t[1]), 0.3)) if kind == "dre" else fn.l2(1 + t[1])
        gamma, x = 0.05 + t[2] / 10, c + t[3]
        return osop.moreau(f, gamma, x) if kind == "moreau" else ENVELOPES[kind](f, g, gamma, x)

    look = quick_jit(lambda t: (envelope(t), jax.grad(envelope)(t), jax.hessian(envelope)(t)))
    _, gradient, hessian = look(np.zeros(4))
    for k, step in enumerate(1e-5 * np.eye(4)):
        ahead, behind = look(step), look(-step)
        assert_allclose(gradient[k], (ahead[0] - behind[0]) / 2e-5, rtol=1e-6, atol=1e-7)
        assert_allclose(hessian[k], (ahead[1] - behind[1]) / 2e-5, rtol=1e-6, atol=1e-6)


@kinds
def test_pytrees_and_float32(kind):
    x = {"a": np.float32(c[:2]), "b": np.float32(c[2:].reshape(2, 2))}
    both = jax.jit(jax.value_and_grad(ENVELOPES[kind], 3))
    value, gradient = both(fn.squared_l2(2.0), fn.l2(0.5), 0.25, x)
    expected = both(fn.squared_l2(2.0), fn.l2(0.5), 0.25, c)
    assert value.dtype == gradient["b"].dtype == jnp.float32
    assert_allclose(value, expected[0], rtol=1e-5)
    assert_allclose(np.append(gradient["a"], gradient["b"]), expected[1], rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: osop.moreau(fn.l1(), 0.0, c), "`gamma`"),
        (lambda: osop.fbe(fn.l1(), fn.l1(), 0.1, c), "`f` must be smooth"),
        (lambda: osop.dre(fn.zero(), jnp.sum, 0.1, c), "`g`"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
