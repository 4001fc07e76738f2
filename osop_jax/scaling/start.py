"""A preconditioner that the user gives a method to start from."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.backend.tracing.pytree import is_traced
from osop_jax.core.arrays import as_array

_RANKS = "a number", "a vector", "a matrix"


def check_start(value: Any, ranks: tuple[int, ...] = (1,), *, positive: bool = True) -> Any:
    """Check what can be checked before the problem is known, and return the array."""
    start = as_array(value, "preconditioner")
    if start.ndim not in ranks:
        wanted = " or ".join(_RANKS[rank] for rank in ranks)
        raise ValueError(
            f"`preconditioner` must be {wanted}, but has shape {start.shape}. Pass the "
            "`preconditioner` of one Solution of this method."
        )
    if is_traced(start):
        return start
    entries = np.asarray(start, float)
    if not np.isfinite(entries).all() or (positive and (entries <= 0).any()):
        raise ValueError(f"`preconditioner` must be finite{' and positive' * positive}.")
    # A method is a value, so a later change to the user's array must not reach it.
    return start.copy() if isinstance(start, np.ndarray) else start


def start_like(start: Any, default: Array, *, positive: bool = True) -> Array:
    """The start in the type of `default`, which replaces any entry that is not valid."""
    if jnp.shape(start) != default.shape:
        raise ValueError(
            f"`preconditioner` has shape {jnp.shape(start)}, but this problem needs one of shape "
            f"{default.shape}. Take it from a Solution of the same method and the same shapes."
        )
    start = jnp.asarray(start, default.dtype)
    valid = jnp.isfinite(start) & (start > 0) if positive else jnp.isfinite(start)
    return jnp.where(valid, start, default)
