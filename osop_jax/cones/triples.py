"""What the cones in three dimensions share."""

import abc
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.cones.base import Group, Linear, unit_for

Triple = Sequence[Array]
"""The three coordinates, each with one entry for each cone."""


class Triples(Group):
    """Cones of three rows. One batch serves a cone and its dual, by Moreau's decomposition.

    Args:
        is_dual: For each cone, whether the dual is meant.
    """

    def __init__(self, is_dual: np.ndarray) -> None:
        self.is_dual = is_dual
        self.lengths = np.full(is_dual.size, 3)

    @abc.abstractmethod
    def decompose(self, v: Triple) -> tuple[Triple, Triple]:
        """The projections onto the cone and onto its polar, for entries of at most about 1."""

    @abc.abstractmethod
    def jacobian(self, v: Triple) -> Sequence[Triple]:
        """The rows of the first one's Jacobian."""

    def nearest(self, v: Array, dual: bool) -> Array:
        is_dual = self.is_dual != dual
        unit, scaled = _normalised(v, is_dual)
        pairs = zip(*self.decompose(scaled), strict=True)
        point = [unit * jnp.where(is_dual, -polar, primal) for primal, polar in pairs]
        return jnp.stack(point, axis=1).ravel()

    def linearize(self, v: Array) -> Linear:
        _, scaled = _normalised(v, self.is_dual)
        J = jnp.stack([jnp.stack(row, axis=1) for row in self.jacobian(scaled)], axis=1)
        J = jnp.where(self.is_dual[:, None, None], jnp.eye(3, dtype=v.dtype)[None] - J, J)
        return lambda direction: jnp.sum(J * direction.reshape(-1, 1, 3), axis=2).ravel()


def _normalised(v: Array, negated: np.ndarray) -> tuple[Array, Triple]:
    """Each cone's largest entry, and its coordinates in that unit."""
    x, y, z = jnp.unstack(v.reshape(-1, 3), axis=1)
    largest = lax.stop_gradient(jnp.maximum(jnp.maximum(abs(x), abs(y)), abs(z)))
    unit = unit_for(largest)
    # Not a division: a compiler may merge that with later ones, into products that overflow.
    factor = jnp.where(negated, -1, 1).astype(v.dtype) / unit
    return unit, (x * factor, y * factor, z * factor)


def dot(a: Triple, b: Triple) -> Array:
    """The inner product for each cone."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def choose(condition: Array, chosen: Sequence[Array | float], other: Triple) -> Triple:
    """`jnp.where` on each coordinate."""
    return [jnp.where(condition, a, b) for a, b in zip(chosen, other, strict=True)]
