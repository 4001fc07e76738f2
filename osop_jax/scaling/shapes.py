"""The candidate sets 𝒫, which are compact, convex and hold the identity; and a user's first `P`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.backend.tracing.pytree import ByValue, is_traced, pytree
from osop_jax.core.arrays import as_array
from osop_jax.core.options import number
from osop_jax.core.recipes import FACTORIES

MAX_DENSE_SIZE = 4096
"""The most variables that a dense preconditioner takes: 134 MB a copy in float64."""

_RANKS = "a number", "a vector", "a matrix"


class Preconditioner(ByValue):
    """A set of matrices `P`, with the array that stores one of them."""

    def identity(self, size: int, dtype: Any) -> Array:
        """The stored form of `I`."""
        raise NotImplementedError

    def apply(self, P: Array, vector: Array) -> Array:
        """`P` times a vector."""
        return P * vector

    def project(self, P: Array) -> Array:
        """The nearest member of the set, in the Frobenius norm."""
        raise NotImplementedError

    def diagonal(self, P: Array, size: int) -> Array:
        """The diagonal of `P`."""
        return jnp.broadcast_to(P, (size,))

    def multiplicity(self, size: int) -> int:
        """How many entries of the matrix each stored number stands for."""
        return 1


@pytree
class Diagonal(Preconditioner):
    lower: Any
    upper: Any

    _factory = "diagonal_set"

    def identity(self, size: int, dtype: Any) -> Array:
        return jnp.ones(size, dtype)

    def project(self, P: Array) -> Array:
        return jnp.clip(P, self.lower, self.upper).astype(P.dtype)


@pytree
class Scalar(Diagonal):
    _factory = "scalar_set"

    def identity(self, size: int, dtype: Any) -> Array:
        return jnp.ones((), dtype)

    def multiplicity(self, size: int) -> int:
        return max(size, 1)


@pytree
class Dense(Preconditioner):
    radius: Any

    _factory = "dense_set"

    def identity(self, size: int, dtype: Any) -> Array:
        if size > MAX_DENSE_SIZE:
            raise ValueError(
                f"A dense `preconditioner` takes at most {MAX_DENSE_SIZE} variables, but this "
                f"problem has {size}. Use osop.scaling.diagonal()."
            )
        return jnp.eye(size, dtype=dtype)

    def apply(self, P: Array, vector: Array) -> Array:
        return P @ vector

    def project(self, P: Array) -> Array:
        identity = jnp.eye(len(P), dtype=P.dtype)
        squared = jnp.sum((P - identity) ** 2)
        outside = squared > self.radius**2
        # The inner choice keeps the derivative finite at `P = I`.
        shrink = self.radius / jnp.sqrt(jnp.where(outside, squared, 1))
        return jnp.where(outside, identity + shrink * (P - identity), P).astype(P.dtype)

    def diagonal(self, P: Array, size: int) -> Array:
        return jnp.diag(P)


def _bounds(lower: Any, upper: Any) -> tuple[Any, Any]:
    return number(lower, "lower", -float("inf"), 1), number(upper, "upper", 1)


def diagonal(lower: float = 0.1, upper: float = 1e4) -> Preconditioner:
    """Diagonal matrices with entries in `[lower, upper]`, which must hold 1."""
    return Diagonal(*_bounds(lower, upper))


def scalar(lower: float = 0.1, upper: float = 1e4) -> Preconditioner:
    """The matrices `p·I` with `p` in `[lower, upper]`, which must hold 1.

    The optimiser receives the mean of the hypergradient's diagonal, which is its projection.
    """
    return Scalar(*_bounds(lower, upper))


def dense(radius: float = 100.0) -> Preconditioner:
    """All matrices with `‖P − I‖_F ≤ radius`, for at most `MAX_DENSE_SIZE` variables."""
    return Dense(number(radius, "radius"))


FACTORIES.update(diagonal_set=diagonal, scalar_set=scalar, dense_set=dense)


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
