"""The second-order cone `‖x‖ ≤ t`, stored as `(t, x)`. It is its own dual.

Newton's steps use Nesterov and Todd's scaling. See L. Vandenberghe, "The CVXOPT linear and
quadratic cone program solvers", 2010.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.cones.base import (
    Batch,
    Group,
    Linear,
    Move,
    Padding,
    ScaledPair,
    inner,
    moved,
    root_stiffness,
    similar_sizes,
)
from osop_jax.core.arrays import divide
from osop_jax.functions.sets import ConePosition, onto_second_order, with_head
from osop_jax.linalg.vectors import fold


class SecondOrder(Group):
    """Second-order cones of any sizes. Zeros after `x` change neither its norm nor the result."""

    def __init__(self, sizes: Sequence[int]) -> None:
        self.lengths = np.array(sizes)
        starts = np.cumsum(self.lengths) - self.lengths
        rows = []
        for members in similar_sizes(self.lengths, degree=1):
            lengths = self.lengths[members, None]
            column = np.arange(lengths.max())
            rows.append(np.where(column < lengths, starts[members, None] + column, -1))
        self.padding = Padding(rows)

    def nearest(self, v: Array, dual: bool) -> Array:
        return self.padding.map(onto_second_order, v)

    def linearize(self, v: Array) -> Linear:
        return self.padding.linearize(_linearize, v)

    def batches(self, first: int) -> list[Batch]:
        return [SecondOrderBatch(moved(rows, first)) for rows in self.padding.rows]


def _linearize(V: Array) -> Linear:
    """It keeps the ray through the projection, drops the normal, and shrinks what is across."""
    at = ConePosition.of(V)
    curved = ~(at.inside | at.polar)
    shrink = jnp.where(curved, (at.t + at.norm) / (2 * at.norm), at.inside.astype(V.dtype))
    # Both have the length √2 where the boundary is nearest, and are zero elsewhere.
    ray = jnp.where(curved, at.ray, 0)
    normal = _reflected(ray)

    def apply(D: Array) -> Array:
        along_ray = inner(ray, D) / 2
        along_normal = inner(normal, D) / 2
        return shrink * (D - along_normal * normal) + (1 - shrink) * along_ray * ray

    return apply


class Arrow(NamedTuple):
    """A symmetric `Root` with three eigenvalues: `soft ≤ across ≤ stiff`.

    The first belongs to `(1, axis)`, the last to `(1, −axis)`, and `across` to all that is left.

    Attributes:
        axis: A unit vector with a zero first entry. It may be zero if the three are equal.
    """

    axis: Array
    soft: Array
    across: Array
    stiff: Array

    def eigenvectors(self) -> tuple[Array, Array]:
        """The unit vectors of `soft` and of `stiff`."""
        return with_head(1, self.axis) * 0.5**0.5, with_head(1, -self.axis) * 0.5**0.5

    def apply(self, V: Array) -> Array:
        along = inner(self.axis, V)
        soft = self.soft * (_head(V) + along) / 2
        stiff = self.stiff * (_head(V) - along) / 2
        tail = self.across * (V - along * self.axis) + (soft - stiff) * self.axis
        return with_head(soft + stiff, tail)

    def transposed(self, V: Array) -> Array:
        return self.apply(V)


def _head(V: Array) -> Array:
    return V[..., :1]


def _tail_inner(U: Array, V: Array) -> Array:
    return inner(with_head(0, U), V)


def _radius(V: Array) -> Array:
    return jnp.sqrt(_tail_inner(V, V))


def _determinant(V: Array) -> Array:
    return _head(V) ** 2 - _tail_inner(V, V)


def _reflected(V: Array) -> Array:
    return with_head(_head(V), -V)


class SecondOrderBatch(Batch):
    """Cones `‖x‖ ≤ t`, with the barrier `−½ log(t² − ‖x‖²)`."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows
        self.degree = len(rows)

    def centre(self) -> np.ndarray:
        return np.broadcast_to(np.arange(self.rows.shape[1]) == 0, self.rows.shape).astype(float)

    def shadow(self, Y: Array) -> Array:
        return _reflected(Y) / _determinant(Y)

    def scale(self, S: Array, Y: Array) -> ScaledPair:
        s_size = jnp.sqrt(_determinant(S))
        y_size = jnp.sqrt(_determinant(Y))
        determinant = s_size * y_size
        middle = (S / s_size + _reflected(Y) / y_size) * lax.rsqrt(
            2 + 2 * inner(S, Y) / determinant
        )
        radius = _radius(middle)
        stretch = _head(middle) + radius
        across = jnp.sqrt(y_size / s_size)
        root = Arrow(
            divide(with_head(0, middle), radius), across / stretch, across, across * stretch
        )
        point = root.apply(S)
        return ScaledPair(root, point, _reflected(point) / determinant, determinant)

    def follow(self, at: ScaledPair, move: Move) -> tuple[Array, Array]:
        scaled_s = at.root.apply(move.s)
        size = jnp.sqrt(at.kept)
        # A hyperbolic rotation takes the point to the cone's axis, where the limit is plain.
        both = jnp.stack([scaled_s, move.scaled_y]) / size
        unit = at.point / size
        head = inner(_reflected(unit), both)
        tail = both - unit * (_head(both) + head) / (_head(unit) + 1)
        (rate,) = fold([jnp.maximum(_radius(tail) - head, 0)])

        # The Jordan product of the two moves, divided by the point.
        crossed = _head(scaled_s) * move.scaled_y + _head(move.scaled_y) * scaled_s
        product = with_head(inner(scaled_s, move.scaled_y), crossed)
        first = inner(at.inverse, product)
        return rate, with_head(first, (product - first * at.point) / _head(at.point))

    def linearize(self, V: Array, softness: float) -> Arrow:
        radius = _radius(V)
        upper = _head(V) + radius
        lower = _head(V) - radius
        shrink = jnp.where(lower > 0, 1, divide(upper, 2 * radius))
        eigenvalues = (upper > 0).astype(V.dtype), shrink, (lower > 0).astype(V.dtype)
        factors = (root_stiffness(value, softness) for value in eigenvalues)
        return Arrow(divide(with_head(0, V), radius), *factors)

    def is_strict(self, S: Array, Y: Array, margin: Array) -> Array:
        return _head(S + Y) - _radius(S + Y) > margin
