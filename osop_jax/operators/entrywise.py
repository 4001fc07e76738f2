"""Operators that weigh entries, pick some of them, or stack the images of others."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.backend.tracing.pytree import is_traced, pytree, static
from osop_jax.core.arrays import as_array, max_abs
from osop_jax.linalg.maps import LinearMap, Shape, as_map, as_numbers, times
from osop_jax.operators.arguments import as_axes, as_shape


@pytree
class Diagonal(LinearMap):
    """The entrywise product with weights that broadcast to `grid`."""

    weights: Array
    grid: Shape = static()

    @property
    def input_shape(self) -> Shape:
        return self.grid

    @property
    def output_shape(self) -> Shape:
        return self.grid

    @property
    def is_complex(self) -> bool:
        return np.iscomplexobj(self.weights)

    def apply(self, x: Array) -> Array:
        return times(self.weights, x)

    def apply_transpose(self, y: Array) -> Array:
        return self.apply(y)

    def magnitude(self) -> LinearMap:
        return Diagonal(jnp.abs(self.weights), self.grid)

    def norm_bound(self) -> Array:
        return max_abs(self.weights * 1.0)


def diagonal(weights: Any, shape: Any = None) -> LinearMap:
    """`x ↦ weights * x`. With a mask of booleans it zeroes the entries that are not marked.

    Args:
        weights: Real or complex numbers.
        shape: The shape of `x`, which the weights broadcast to; by default their own. So
            `diagonal(1, shape)` is the identity.
    """
    weights = as_numbers(weights, "weights")
    own = np.shape(weights)
    shape = own if shape is None else as_shape(shape)
    pairs = zip(own[::-1], shape[::-1], strict=False)
    if len(own) > len(shape) or any(length not in (1, full) for length, full in pairs):
        raise ValueError(f"`weights` of shape {own} do not broadcast to shape {shape}.")
    return Diagonal(weights, shape)


@pytree
class Select(LinearMap):
    """The entries at `places`, which count through `axes` of `grid` in row-major order.

    A place past the end gives NaN.
    """

    places: Array
    grid: Shape = static()
    axes: tuple[int, ...] = static()

    is_complex = False

    @property
    def input_shape(self) -> Shape:
        return self.grid

    @property
    def output_shape(self) -> Shape:
        others = [length for axis, length in enumerate(self.grid) if axis not in self.axes]
        first = min(self.axes)
        return (*others[:first], *self.places.shape, *others[first:])

    @property
    def _choices(self) -> int:
        return math.prod(self.grid[axis] for axis in self.axes)

    def apply(self, x: Array) -> Array:
        first = min(self.axes)
        end = first + len(self.axes)
        x = jnp.moveaxis(x, self.axes, range(first, end))
        x = x.reshape(*x.shape[:first], self._choices, *x.shape[end:])
        return jnp.take(x, self.places, axis=first, mode="fill")

    def magnitude(self) -> LinearMap:
        return self

    def norm_bound(self) -> Array:
        repeats = jnp.zeros(self._choices).at[self.places].add(1.0, mode="drop")
        return jnp.sqrt(max_abs(repeats))


def select(index: Any, shape: Any = None, *, axes: Any = None) -> LinearMap:
    """`x ↦ x[index]`, as in NumPy.

    Args:
        index: A mask of booleans, an array of integers, or a tuple of such arrays with one for
            each axis. Integers may be traced. A mask may not, since it sets the output's size.
        shape: The shape of `x`; by default that of the mask.
        axes: The axes that `index` runs over; by default the first ones. The selection takes the
            place of the lowest.

    Example:
        >>> from osop_jax import operators as op
        >>> (op.select([True, False, True]) @ [1.0, 4.0, 9.0]).tolist()
        [1.0, 9.0]
    """
    if isinstance(index, tuple):
        indices = [as_array(part, "index") for part in index]
    elif (array := as_array(index, "index")).dtype != bool:
        indices = [array]
    else:
        return _select_marked(array, shape, axes)
    if shape is None:
        raise TypeError("`select` needs the `shape` of x, unless `index` is a mask of booleans.")
    shape = as_shape(shape)
    axes = as_axes(axes, shape, count=len(indices))
    return Select(_places(indices, [shape[axis] for axis in axes]), shape, axes)


def _select_marked(mask: Any, shape: Any, axes: Any) -> Select:
    if is_traced(mask):
        raise TypeError(
            "`select` needs a known mask, but `index` is traced. Call it outside the JAX "
            "transformation, pass integers, or zero the other entries with `diagonal(mask)`."
        )
    shape = mask.shape if shape is None else as_shape(shape)
    axes = as_axes(axes, shape, count=mask.ndim)
    if mask.shape != tuple(shape[axis] for axis in axes):
        raise ValueError(f"A mask of shape {mask.shape} does not fit axes {axes} of shape {shape}.")
    places: Any = np.flatnonzero(np.asarray(mask))
    return Select(places, shape, axes)


def _places(indices: list[Any], lengths: list[int]) -> Any:
    """The row-major places. A traced index that is out of range gives one past the end."""
    xp: Any = jnp if is_traced(indices) else np
    places = 0
    inside = True
    for index, length in zip(xp.broadcast_arrays(*indices), lengths, strict=True):
        if index.size and index.dtype.kind not in "iu":
            raise TypeError(f"`index` must hold integers or booleans, but has type {index.dtype}.")
        index = index.astype(int)
        inside = inside & (-length <= index) & (index < length)
        places = places * length + index % max(length, 1)
    if xp is np and not np.all(inside):
        raise IndexError(f"`index` is out of range for axes of lengths {tuple(lengths)}.")
    return xp.where(inside, places, math.prod(lengths))


@pytree
class Stack(LinearMap):
    """The outputs of the parts on a new first axis, or end to end if their shapes differ."""

    parts: tuple[LinearMap, ...]

    @property
    def input_shape(self) -> Shape:
        return self.parts[0].input_shape

    @property
    def output_shape(self) -> Shape:
        if self._alike:
            return (len(self.parts), *self.parts[0].output_shape)
        return (sum(part.shape[0] for part in self.parts),)

    @property
    def _alike(self) -> bool:
        return len({part.output_shape for part in self.parts}) == 1

    @property
    def is_complex(self) -> bool:
        return any(part.is_complex for part in self.parts)

    def apply(self, x: Array) -> Array:
        images = _in_one_type([part.apply(x) for part in self.parts])
        if self._alike:
            return jnp.stack(images)
        return jnp.concatenate([image.ravel() for image in images])

    def apply_transpose(self, y: Array) -> Array:
        ends = list(itertools.accumulate(part.shape[0] for part in self.parts))
        pieces = list(y) if self._alike else jnp.split(y, ends[:-1])
        images = [
            part.apply_transpose(piece.reshape(part.output_shape))
            for part, piece in zip(self.parts, pieces, strict=True)
        ]
        return functools.reduce(jnp.add, _in_one_type(images))

    def magnitude(self) -> LinearMap | None:
        bounds = tuple(bound for part in self.parts if (bound := part.magnitude()))
        return Stack(bounds) if len(bounds) == len(self.parts) else None

    def norm_bound(self) -> Any:
        bounds = [part.norm_bound() for part in self.parts]
        if any(bound is None for bound in bounds):
            return None
        return functools.reduce(jnp.hypot, bounds)


def _in_one_type(arrays: list[Array]) -> list[Array]:
    dtype = np.result_type(*(array.dtype for array in arrays))
    return [array.astype(dtype) for array in arrays]


def stack(operators: Sequence[Any]) -> LinearMap:
    """`x ↦ (K₁x, K₂x, …)`, for operators or matrices that take one shape.

    Outputs of one shape are stacked on a new first axis. Otherwise they are flattened, and joined
    into one vector.
    """
    if not isinstance(operators, list | tuple) or not operators:
        raise TypeError("`operators` must be a list of one or more operators or matrices.")
    parts = tuple(as_map(part, f"operators[{index}]") for index, part in enumerate(operators))
    shapes = [part.input_shape for part in parts]
    if len(set(shapes)) > 1:
        raise ValueError(f"Stacked operators must take one shape, but these take {shapes}.")
    return Stack(parts)
