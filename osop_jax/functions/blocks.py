"""Shrinking and clipping the Euclidean norm of each block of an array.

On slices the work keeps the array's shape, so it fuses with its neighbours and keeps a sharding.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.core.arrays import divide, is_complex
from osop_jax.functions.kinks import products, root, squared
from osop_jax.functions.slices import Axes, slice_maxima, slice_sums, to_each_entry
from osop_jax.linalg.vectors import add_at

IsInside = Callable[[Array, Array], Array]


@pytree
class Slices:
    """Blocks that are the slices along some axes. A number for each keeps those axes."""

    axes: Axes = static()

    def sums(self, x: Array) -> Array:
        return slice_sums(x, self.axes)

    def maxima(self, x: Array) -> Array:
        return slice_maxima(x, self.axes)

    def to_entries(self, numbers: Array, shape: tuple[int, ...] | None = None) -> Array:
        """A number for each block, to broadcast to the array. For a tangent, give that `shape`."""
        return numbers if shape is None else to_each_entry(numbers, shape, self.axes)


@pytree
class Groups:
    """Blocks that are the rows of a matrix with one id, from 0 to `count − 1`."""

    ids: Array
    count: int = static()

    def sums(self, x: Array) -> Array:
        return add_at(jnp.sum(x, axis=1), self.ids, self.count)

    def maxima(self, x: Array) -> Array:
        peaks = jnp.max(x, axis=1, initial=-jnp.inf)
        return jnp.full(self.count, -jnp.inf, x.dtype).at[self.ids].max(peaks)

    def to_entries(self, numbers: Array, shape: tuple[int, ...] | None = None) -> Array:
        return numbers[self.ids, None]


Partition = Slices | Groups


class Squares(NamedTuple):
    """Each block's squared norm, after a `scale` that is a power of two and keeps it in range."""

    values: Array
    scale: Array

    @staticmethod
    def of(x: Array, blocks: Partition) -> "Squares":
        fixed = lax.stop_gradient(x)
        sizes = jnp.abs(fixed.real) + jnp.abs(fixed.imag) if is_complex(x) else jnp.abs(fixed)
        peak = blocks.maxima(sizes)
        # Three scales cover the type's range, and choosing among them is cheap.
        limit = 2.0 ** (5 * jnp.finfo(x.dtype).maxexp // 16)
        scale = jnp.where((peak > 0) & (peak < 1 / limit), limit**2, jnp.ones_like(peak))
        scale = jnp.where(peak > limit, limit**-2, scale)
        # Without the `where`, XLA would square a constant `x` before scaling it.
        factor = blocks.to_entries(scale)
        return Squares(blocks.sums(squared(jnp.where(factor == 1, x, factor * x))), scale)

    @property
    def norms(self) -> Array:
        return root(self.values) / self.scale

    def directions(self, x: Array, blocks: Partition) -> Array:
        """Each block of the array over its norm, or 0."""
        return divide(blocks.to_entries(self.scale) * x, blocks.to_entries(root(self.values)))

    def shrinkage(self, threshold: Array) -> Array:
        """The factor `max(1 − threshold/norm, 0)`."""
        threshold = threshold * self.scale
        return 1 - clipping(self.values, threshold, is_at_most(self.values, threshold))


def is_at_most(squares: Array, threshold: Array) -> Array:
    """`kinks.is_pinned`, from squared norms."""
    return (squares <= jnp.square(threshold)) & (threshold != 0)


def is_below(squares: Array, radius: Array) -> Array:
    """Whether each block is in the interior of its ball, from squared norms."""
    return (squares < jnp.square(radius)) | ((squares == 0) & (radius != 0))


def clipping(squares: Array, radius: Array, inside: Array, whole: Any = 1) -> Array:
    """The factor `radius/norm`, and `whole` where `inside`.

    XLA makes it one kernel if it has one root, used once.
    """
    spared = inside | (squares == 0)
    norms = jnp.where(spared, 1, jnp.sqrt(jnp.where(spared, 1, squares)))
    return jnp.where(inside, whole, radius) / norms


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def onto_balls(is_inside: IsInside, blocks: Partition, v: Array, radius: Array) -> Array:
    """The projection of each block on its ball. `is_inside` picks the derivative at a tie."""
    squares, scale = Squares.of(v, blocks)
    inside = is_inside(squares, radius * scale)
    # For a huge block `radius/norm` may underflow, so its scale goes on the entries instead.
    is_huge = scale < 1
    factor = clipping(
        squares, radius * jnp.maximum(scale, 1), inside, jnp.where(is_huge, 1 / scale, 1)
    )
    return blocks.to_entries(factor) * (blocks.to_entries(jnp.minimum(scale, 1)) * v)


@onto_balls.defjvp
def _onto_balls_rule(is_inside: IsInside, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """By formula, since a solve's derivative iterates it. Autodiff's would read twice the data."""
    blocks, v, radius = primals
    _, v_dot, radius_dot = tangents
    squares = Squares.of(v, blocks)
    inside = is_inside(squares.values, radius * squares.scale)
    factor = clipping(squares.values, radius * squares.scale, inside)
    normal = jnp.where(blocks.to_entries(inside), 0, squares.directions(v, blocks))
    outward = radius_dot - factor * blocks.sums(products(normal, v_dot))
    tangent = blocks.to_entries(factor) * v_dot + normal * blocks.to_entries(outward, v.shape)
    return onto_balls(is_inside, blocks, v, radius), tangent
