"""The discrete gradient."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.linalg.maps import LinearMap, Shape
from osop_jax.operators.arguments import as_axes, as_shape


@pytree
class Gradient(LinearMap):
    """Forward differences along each of `axes`. Without `signed`, sums: its magnitude."""

    grid: Shape = static()
    axes: tuple[int, ...] = static()
    signed: bool = static(default=True)

    is_complex = False

    @property
    def input_shape(self) -> Shape:
        return self.grid

    @property
    def output_shape(self) -> Shape:
        return (len(self.axes), *self.grid)

    def apply(self, x: Array) -> Array:
        return jnp.stack([self._forward(x, axis) for axis in self.axes])

    def apply_transpose(self, y: Array) -> Array:
        parts = [self._backward(y[index], axis) for index, axis in enumerate(self.axes)]
        return sum(parts[1:], parts[0])

    def _forward(self, x: Array, axis: int) -> Array:
        return _without_last(self._combine(_shifted(x, axis, -1), x), axis)

    def _backward(self, y: Array, axis: int) -> Array:
        return self._combine(_shifted(y, axis, 1), _without_last(y, axis))

    def _combine(self, first: Array, second: Array) -> Array:
        return first - second if self.signed else first + second

    def magnitude(self) -> LinearMap:
        return dataclasses.replace(self, signed=False)

    def norm_bound(self) -> float:
        # The Laplacian of a path of n points has the largest eigenvalue 4 cos²(π / 2n).
        lengths = [self.grid[axis] for axis in self.axes if self.grid[axis] > 1]
        return 2 * math.hypot(*(math.cos(math.pi / (2 * n)) for n in lengths))


# Every array here keeps the picture's shape. Then XLA fuses the differences with their neighbours,
# and the shards of a picture exchange only their edges.
def _shifted(x: Array, axis: int, places: int) -> Array:
    """The entries moved along an axis, with zeros coming in."""
    widths = [(places, -places, 0) if index == axis else (0, 0, 0) for index in range(x.ndim)]
    return lax.pad(x, jnp.zeros((), x.dtype), widths) if x.size else x


def _without_last(x: Array, axis: int) -> Array:
    """Zeros in place of the last entries along an axis."""
    lengths = [length if index == axis else 1 for index, length in enumerate(x.shape)]
    inner = lax.broadcasted_iota(jnp.int32, lengths, axis) < x.shape[axis] - 1
    return jnp.where(inner, x, 0)


def gradient(shape: Any, *, axes: Any = None) -> LinearMap:
    """Forward differences, stacked on a new first axis. Each is zero at its axis's last index.

    Args:
        shape: The shape of `x`.
        axes: The axes to take differences along; by default all. For colour, pass `(0, 1)`.

    Example:
        >>> from osop_jax import operators as op
        >>> (op.gradient((3,)) @ [1.0, 4.0, 9.0]).tolist()
        [[3.0, 5.0, 0.0]]
    """
    shape = as_shape(shape)
    return Gradient(shape, as_axes(axes, shape))
