"""Building blocks whose derivatives are finite at their kinks."""

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.core.arrays import divide, float_dtype, is_complex, max_abs


def magnitude(x: Array) -> Array:
    """`|x|`, with the derivative 0 at 0."""
    return jnp.abs(x) if is_complex(x) else jnp.sign(x) * x


def phase(x: Array) -> Array:
    """`x/|x|`, and 0 at 0. JAX gives `sign` the derivative 0 at complex numbers too."""
    if not is_complex(x):
        return jnp.sign(x)
    size = jnp.abs(x)
    return lax.complex(divide(x.real, size), divide(x.imag, size))


def squared(x: Array) -> Array:
    """`|x|²`."""
    return jnp.square(x.real) + jnp.square(x.imag) if is_complex(x) else jnp.square(x)


def products(x: Array, y: Array) -> Array:
    """`Re(conj(xⱼ)·yⱼ)`: the terms of the inner product, with complex numbers as real pairs."""
    return jnp.real(jnp.conj(x) * y)


def inner(x: Array, y: Array) -> Array:
    """The real inner product of two arrays of one size."""
    return jnp.real(jnp.vdot(x, y))


def root(square: Array) -> Array:
    """The square root, with the derivative 0 at 0."""
    # Autodiff also visits the branch not taken, where the root's slope would be infinite.
    safe = jnp.where(square == 0, 1, square)
    return jnp.where(square == 0, 0, jnp.sqrt(safe))


def unit_of(x: Array) -> Array:
    """A constant power of two near the largest entry. Dividing by it is exact."""
    exponent = jnp.frexp(max_abs(lax.stop_gradient(x)))[1]
    return jnp.ldexp(jnp.full((), 0.5, float_dtype(x)), exponent)


def norm(x: Array) -> Array:
    """The Euclidean norm, free of overflow, with the derivative 0 at 0."""
    unit = unit_of(x)
    return unit * root(jnp.sum(squared(x / unit)))


def is_pinned(size: Array, threshold: Array) -> Array:
    """Whether shrinking by the threshold gives 0. A tie does, unless the threshold is 0."""
    return (size <= threshold) & (threshold != 0)


def shrinkage(size: Array, threshold: Array) -> Array:
    """The factor `max(1 − threshold/size, 0)`."""
    pinned = is_pinned(size, threshold)
    safe = jnp.where(pinned, 1, size)
    return jnp.where(pinned, 0, 1 - divide(threshold, safe))


def clipping(size: Array, radius: Array, inside: Array) -> Array:
    """The factor `min(radius/size, 1)`, which is 1 where `inside`."""
    return jnp.where(inside, 1, divide(radius, jnp.where(inside, 1, size)))


def with_value(value: Array, formula: Array) -> Array:
    """`value`, with the derivatives of a formula that equals it up to rounding."""
    return lax.stop_gradient(value) + (formula - lax.stop_gradient(formula))


def largest_entries(v: Array, total: Array) -> Array:
    """Which entries exceed the level `θ` with `Σ max(v − θ, 0) = total`. At least one does."""
    v, total = lax.stop_gradient((v, total))
    ranked = jnp.sort(v)[::-1]
    rank = jnp.arange(v.size, dtype=v.dtype)
    drops = jnp.concatenate([jnp.zeros(1, v.dtype), ranked[:-1] - ranked[1:]])
    # The sum at each entry's own level. Built from the drops, it is free of cancellation.
    excess = jnp.cumsum(rank * drops)
    count = jnp.sum(excess < total)
    only_largest = jnp.arange(v.size) == jnp.argmax(v)
    return jnp.where(count > 0, v >= ranked[count - 1], only_largest)


def level(v: Array, chosen: Array, total: Array) -> Array:
    """The `θ` at which `v − θ` sums to `total` over the chosen entries."""
    excess = jnp.sum(jnp.where(chosen, v, 0)) - total
    return excess / jnp.sum(chosen, dtype=v.dtype)
