"""`log(1 + exp(t))` without `log1p`, which XLA does not vectorise on the CPU."""

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def softplus(t: Array) -> Array:
    """By the series of `log(1 + u) = 2 atanh(s)`, where `s = u / (2 + u)` is at most 1/3."""
    u = jnp.exp(-jnp.abs(t))
    s = u / (2 + u)
    squared = s * s
    # Each term is at most a ninth of the last, so these many reach the type's precision.
    terms = 17 if u.dtype.itemsize > 4 else 8
    series = jnp.zeros_like(u)
    for k in reversed(range(terms)):
        series = series * squared + 2 / (2 * k + 1)
    return jnp.maximum(t, 0) + s * series


softplus.defjvps(lambda tangent, _, t: jax.nn.sigmoid(t) * tangent)
