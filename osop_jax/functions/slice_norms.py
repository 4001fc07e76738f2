"""Euclidean norms and balls of each slice of an array.

All their work keeps the array's shape, so it fuses with its neighbours and keeps a sharding.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.core.arrays import divide, is_complex
from osop_jax.functions.base import Function
from osop_jax.functions.flat import is_negligible, is_within, zero_like
from osop_jax.functions.kinks import products, root, squared
from osop_jax.functions.points import as_point, as_step, is_weight, per_leaf, precision_of, shape_of
from osop_jax.functions.slices import (
    Axes,
    axes_of,
    kept_shape,
    pool_slices,
    slice_maxima,
    slice_sums,
    to_each_entry,
)


def _scaled_squares(x: Array, axes: Axes) -> tuple[Array, Array]:
    """Each slice's squared norm after a scaling that keeps it in range, and that power of two."""
    fixed = lax.stop_gradient(x)
    sizes = jnp.abs(fixed.real) + jnp.abs(fixed.imag) if is_complex(x) else jnp.abs(fixed)
    peak = slice_maxima(sizes, axes)
    # Three scales cover the type's range, and choosing among them is cheaper than `frexp`.
    limit = 2.0 ** (5 * jnp.finfo(x.dtype).maxexp // 16)
    # Zeros stay unscaled: if they are a constant, XLA squares the scale first, and that overflows.
    scale = jnp.where((peak > 0) & (peak < 1 / limit), limit**2, jnp.ones_like(peak))
    scale = jnp.where(peak > limit, limit**-2, scale)
    return slice_sums(squared(scale * x), axes), scale


def _clipping(squares: Array, radius: Array, inside: Array) -> Array:
    """`clipping`, from squared norms. XLA makes it one kernel if it has one root, used once."""
    spared = inside | (squares == 0)
    norms = jnp.where(spared, 1, jnp.sqrt(jnp.where(spared, 1, squares)))
    return jnp.where(inside, 1, radius) / norms


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _onto_balls(axes: Axes, is_inside: Callable[..., Array], v: Array, size: Array) -> Array:
    """The projection of each slice on the ball of its `size`."""
    squares, scale = _scaled_squares(v, axes)
    radius = size * scale
    return _clipping(squares, radius, is_inside(squares, radius)) * v


@_onto_balls.defjvp
def _onto_balls_derivative(
    axes: Axes, is_inside: Callable[..., Array], primals: Any, tangents: Any
) -> tuple[Array, Array]:
    """By formula, since a solve's derivative iterates it. Autodiff's would read twice the data."""
    v, size = primals
    v_dot, size_dot = tangents
    squares, scale = _scaled_squares(v, axes)
    inside = is_inside(squares, size * scale)
    factor = _clipping(squares, size * scale, inside)
    normal = jnp.where(inside, 0, divide(scale * v, root(squares)))
    outward = size_dot - factor * slice_sums(products(normal, v_dot), axes)
    return factor * v, factor * v_dot + normal * to_each_entry(outward, v.shape, axes)


def _is_pinned(squares: Array, threshold: Array) -> Array:
    """`is_pinned`, from squared norms."""
    return (squares <= jnp.square(threshold)) & (threshold != 0)


def _is_interior(squares: Array, radius: Array) -> Array:
    return (squares < jnp.square(radius)) | ((squares == 0) & (radius != 0))


@pytree
class _OfSliceNorms(Function):
    """A function of the norms of the slices along `axes`, with a weight or a radius for each."""

    size: Any
    axes: Axes = static()

    size_name: ClassVar[str]

    def _measure(self, x: Any) -> tuple[Array, Array, Array, Array]:
        """The point as an array; then each slice's `size`, scaled squared norm and scale."""
        axes = axes_of(x, self.axes)
        x = as_point(x)
        size = jnp.asarray(self.size, precision_of(x))
        size = size.reshape(kept_shape(size, self.size_name, x.shape, axes))
        return x, size, *_scaled_squares(x, axes)

    def _weighted_sum(self, x: Any) -> Array:
        _, size, squares, scale = self._measure(x)
        return jnp.sum(size * (root(squares) / scale))

    def _shrink(self, v: Any, steps: Any) -> Array:
        v, size, squares, scale = self._measure(v)
        threshold = per_leaf(steps, v, "steps") * size * scale
        return (1 - _clipping(squares, threshold, _is_pinned(squares, threshold))) * v

    def _clip(self, v: Any, is_inside: Callable[[Array, Array], Array]) -> Array:
        v, size, _, _ = self._measure(v)
        return _onto_balls(axes_of(v, self.axes), is_inside, v, size)

    def prox(self, v: Any, gamma: Any) -> Any:
        return self.diagonal_prox(v, as_step(gamma, precision_of(v)))

    def pool(self, values: Any, how: str) -> Any:
        return pool_slices(values, how, self.axes)

    def valid(self) -> Array:
        return is_weight(self.size)

    def bind(self, x: Any) -> Function:
        kept_shape(self.size, self.size_name, shape_of(x), axes_of(x, self.axes))
        return self


@pytree
class SliceNorms(_OfSliceNorms):
    """`Σₖ sizeₖ ‖xₖ‖₂`."""

    size_name: ClassVar[str] = "tau"

    def __call__(self, x: Any) -> Array:
        return self._weighted_sum(x)

    def diagonal_prox(self, v: Any, steps: Any) -> Any:
        return self._shrink(v, steps)

    def conjugate_prox(self, v: Any, steps: Any) -> Any:
        return self._clip(v, _is_pinned)

    def free(self, point: Any) -> Any:
        point, tau, squares, _ = self._measure(point)
        return jnp.broadcast_to((squares != 0) | (tau == 0), point.shape)

    def confine(self, point: Any, target: Any) -> Any:
        point, tau, squares, scale = self._measure(point)
        directions = divide(scale * point, root(squares))
        along = slice_sums(products(directions, target), axes_of(point, self.axes))
        # A penalised slice that would turn by a right angle or more stops at 0.
        return jnp.where((along > 0) | (tau == 0), target, 0)

    def conjugate_at(self, y: Any) -> tuple[Array, Array]:
        return zero_like(y), is_negligible(self.prox(y, 1.0), as_point(y))


@pytree
class SliceBalls(_OfSliceNorms):
    """`‖xₖ‖₂ ≤ sizeₖ` for each slice."""

    size_name: ClassVar[str] = "radius"

    def __call__(self, x: Any) -> Array:
        _, radius, squares, scale = self._measure(x)
        inside = is_within(root(squares) / scale - radius, radius)
        return jnp.where(inside, zero_like(x), jnp.inf)

    def value_in_domain(self, x: Any) -> Array:
        return zero_like(x)

    def diagonal_prox(self, v: Any, steps: Any) -> Any:
        return self._clip(v, _is_interior)

    def conjugate_prox(self, v: Any, steps: Any) -> Any:
        return self._shrink(v, steps)

    def conjugate_at(self, y: Any) -> tuple[Array, Array]:
        return self._weighted_sum(y), jnp.asarray(True)
