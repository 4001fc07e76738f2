"""Nesterov's sequence, which FISTA and Fast-ADMM share."""

import jax.numpy as jnp
from jax import Array


def next_t(t: Array) -> Array:
    """The larger root `s` of `s² − s = t²`. The momentum's weight is then `(t − 1) / s`."""
    return (1 + jnp.sqrt(1 + 4 * t**2)) / 2
