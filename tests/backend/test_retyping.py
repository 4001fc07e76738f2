"""A callable that was traced in float32 works in float64, with its own derivative rules."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from osop_jax.backend.tracing.closure import has_fixed_precision, lift
from tests.compiling import quick_jit

X = np.array([0.3, 1.1, 0.7]) + 1e-9
TAPS = np.array([0.5, -2.0])

# Their rules differ from what JAX would work out.
tripled = jax.custom_jvp(lambda x: x)
tripled.defjvp(lambda x, dot: (tripled(*x), 3 * jnp.cos(*x) * dot[0]))
halved = jax.custom_vjp(lambda x: x)
halved.defvjp(lambda x: (x, x), lambda x, cotangent: (cotangent * x / 2,))


def _loops(x, like):
    total = lax.scan(lambda c, v: (c * v + 1, None), like(1), x)[0]
    return lax.cond(total > 0, jnp.sin, jnp.cos, total) * jax.checkpoint(jnp.exp)(x)


# `like` gives a constant the type that the caller has, which is not that of the work.
CALLABLES = {
    "products": lambda x, like: lax.conv(x[None, None], like(TAPS)[None, None], (1,), "SAME") @ x,
    "loops": _loops,
    "scatter": lambda x, like: like([1, 2]).at[np.array([0, 1, 0])].add(x**2),
    "fourier": lambda x, like: jnp.abs(jnp.fft.fft(x) + 1j) + jnp.arange(3, dtype=x.dtype),
    "rules": lambda x, like: jax.nn.softplus(tripled(x)) * halved(x),
    "solve": lambda x, like: jnp.linalg.solve(jnp.diag(x) + like(0.25), x),
}


@pytest.mark.parametrize("name", CALLABLES)
def test_it_has_all_the_digits_of_a_trace_in_float64(name):
    def at(dtype):
        return lambda x: CALLABLES[name](x, lambda value: jnp.asarray(value, dtype)).sum()

    with jax.enable_x64(False):
        closure = lift(at(np.float32), X.astype(np.float32))
    assert not has_fixed_precision(closure)

    def derivatives(function):
        return *jax.value_and_grad(function)(X), jax.jacfwd(jax.grad(function))(X)

    found, expected = quick_jit(lambda: (derivatives(closure), derivatives(at(np.float64))))()
    for part, reference in zip(found, expected, strict=True):
        assert_allclose(part, reference, rtol=1e-12, atol=1e-13)


def test_random_numbers_stay_as_they_were_drawn():
    def noisy(x):
        return x + jax.random.normal(jax.random.key(0), x.shape)

    with jax.enable_x64(False):
        closure, expected = lift(noisy, X.astype(np.float32)), quick_jit(noisy)(X)
    assert_allclose(quick_jit(lambda x: closure(x))(X), expected, atol=1e-5)


def test_a_call_to_the_host_keeps_its_precision():
    def on_host(x):
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    closure = lift(jax.jit(on_host), X.astype(np.float32))
    assert has_fixed_precision([closure])
    assert_allclose(closure(X), np.sin(X), rtol=1e-6)
