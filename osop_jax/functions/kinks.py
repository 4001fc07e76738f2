"""Building blocks that keep their digits, and whose derivatives are finite at their kinks."""

import jax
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


def unit_for(largest: Array) -> Array:
    """A constant power of two near this size, or 1 for 0. It and its reciprocal are normal."""
    largest = lax.stop_gradient(largest)
    info = jnp.finfo(largest.dtype)
    bits = lax.bitcast_convert_type(largest, f"uint{info.bits}")
    power = lax.bitcast_convert_type(bits >> info.nmant << info.nmant, largest.dtype)
    # A compiler may divide by way of the reciprocal, and flushes a subnormal one to 0.
    return jnp.where(largest == 0, 1, jnp.clip(power, float(info.tiny), 1 / float(info.tiny)))


def unit_of(x: Array) -> Array:
    """A constant power of two near the largest entry. Dividing by it is exact."""
    return unit_for(max_abs(lax.stop_gradient(x)).astype(float_dtype(x)))


def norm(x: Array) -> Array:
    """The Euclidean norm, free of overflow, with the derivative 0 at 0."""
    unit = unit_of(x)
    return unit * root(jnp.sum(squared(x / unit)))


def is_pinned(size: Array, threshold: Array) -> Array:
    """Whether shrinking by the threshold gives 0. A tie does, unless the threshold is 0."""
    return (size <= threshold) & (threshold != 0)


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
    last_in = ranked[count - 1]
    first_out = jnp.append(ranked, -jnp.inf)[count]
    # A compiler may work `v` out again here and round it differently, so the cut is in the gap.
    chosen = (v >= last_in) | (v > last_in / 2 + first_out / 2)
    return jnp.where(count > 0, chosen, only_largest)


def level(v: Array, chosen: Array, total: Array) -> Array:
    """The `θ` at which `v − θ` sums to `total` over the chosen entries."""
    excess = jnp.sum(jnp.where(chosen, v, 0)) - total
    return excess / jnp.sum(chosen, dtype=v.dtype)


@jax.custom_jvp
def softplus(t: Array) -> Array:
    """`log(1 + exp(t))` without `log1p`, which XLA does not vectorise on the CPU.

    It sums the series of `log(1 + u) = 2 atanh(s)`, where `s = u / (2 + u)` is at most 1/3.
    """
    u = jnp.exp(-jnp.abs(t))
    s = u / (2 + u)
    square = s * s
    # Each term is at most a ninth of the last, so these many reach the type's precision.
    terms = 17 if u.dtype.itemsize > 4 else 8
    series = jnp.zeros_like(u)
    for k in reversed(range(terms)):
        series = series * square + 2 / (2 * k + 1)
    return jnp.maximum(t, 0) + s * series


softplus.defjvps(lambda tangent, _, t: jax.nn.sigmoid(t) * tangent)
