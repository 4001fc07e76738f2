"""Functions that act on each slice of an array along some axes."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.core.arrays import as_array, number_dtype
from osop_jax.functions.base import Function, is_mean
from osop_jax.functions.points import (
    array_shape,
    as_point,
    as_step,
    check_fit,
    is_leaf,
    number,
    parameter,
    per_leaf,
    precision_of,
    shape_of,
)
from osop_jax.functions.templates import ArrayFunction, with_fields

Axes = tuple[int, ...]

# A longer axis is reduced, and not unrolled. XLA's reduction over a short leading axis is slow.
_MAX_UNROLLED = 4


def as_axes(axis: Any) -> Axes:
    """The argument `axis` as a tuple."""
    try:
        return tuple(map(operator.index, axis if isinstance(axis, tuple | list) else [axis]))
    except TypeError as error:
        raise TypeError(
            f"`axis` must be a whole number or a tuple of them, but is {axis!r}. Under `jit`, "
            "make it static."
        ) from error


def one_axis(axis: Any) -> Axes:
    """The argument `axis` of a function of vectors."""
    axes = as_axes(axis)
    if len(axes) != 1:
        raise ValueError(f"`axis` must be one axis for this function, but is {axis!r}.")
    return axes


def two_axes(axis: Any) -> Axes:
    """The argument `axis` of a function of matrices."""
    axes = as_axes(axis)
    if len(axes) != 2:
        raise ValueError(f"`axis` must be the two axes of a matrix, but is {axis!r}.")
    return axes


def check_unused(axis: Any) -> None:
    """Check the argument `axis` of a function of each entry, for which it changes nothing."""
    if axis is not None:
        as_axes(axis)


def size_along(value: Any, name: str, axis: Any) -> Any:
    """A weight or a radius: one number, which with an `axis` may differ by slice."""
    return number(value, name) if axis is None else per_slice(value, name)


def per_slice(value: Any, name: str) -> Any:
    """A parameter that is one number, or an array with one for each slice."""
    return parameter(as_array(value, name), name)


def axes_of(x: Any, axes: Axes) -> Axes:
    """The axes of the point, counted from 0 and in order. It raises if they do not fit."""

    def fits(shape: tuple[int, ...]) -> bool:
        return all(-len(shape) <= axis < len(shape) for axis in axes)

    shown = axes[0] if len(axes) == 1 else axes
    shape = array_shape(x, f"A function with `axis={shown}`", "that has this axis", fits)
    found = sorted({axis % len(shape) for axis in axes})
    if len(found) < len(axes):
        raise ValueError(f"`axis={shown}` names an axis of the shape {shape} twice.")
    return tuple(found)


def kept_shape_of(value: Any, rank: int, axes: Axes) -> tuple[int, ...]:
    """The shape in which a parameter with a number for each slice broadcasts to the point.

    It is given with the axes of the slices left out, or already kept at length 1.
    """
    given = shape_of(value)
    missing = rank - len(axes) - len(given)
    if missing < 0:
        return given
    sizes = iter((1,) * missing + given)
    return tuple(1 if axis in axes else next(sizes) for axis in range(rank))


def kept_shape(value: Any, name: str, shape: tuple[int, ...], axes: Axes) -> tuple[int, ...]:
    """As `kept_shape_of`, but it raises unless that fits a point of this shape."""
    given = shape_of(value)
    kept = kept_shape_of(value, len(shape), axes)
    full = tuple(1 if axis in axes else size for axis, size in enumerate(shape))
    if len(kept) != len(full) or any(k not in (1, f) for k, f in zip(kept, full, strict=True)):
        slices = tuple(size for axis, size in enumerate(shape) if axis not in axes)
        raise ValueError(
            f"`{name}` has shape {given}, but the slices of the point lie in the shape {slices}. "
            "Give one number, or one for each slice."
        )
    return kept


def _fold(
    x: Array, axes: Axes, combine: Callable[..., Array], reduce: Callable[..., Array]
) -> Array:
    """A reduction that keeps its axes, and is elementwise work along short ones."""
    short = [axis for axis in axes if 0 < x.shape[axis] <= _MAX_UNROLLED]
    for axis in short:
        layers = [lax.index_in_dim(x, k, axis) for k in range(x.shape[axis])]
        x = functools.reduce(combine, layers)
    long = tuple(axis for axis in axes if axis not in short)
    return reduce(x, axis=long, keepdims=True) if long else x


def slice_sums(x: Array, axes: Axes) -> Array:
    """The sum of each slice, with its axes kept."""
    return _fold(x, axes, jnp.add, jnp.sum)


def to_each_entry(x: Array, shape: tuple[int, ...], axes: Axes) -> Array:
    """A number for each slice, repeated along short axes, so that its transpose is elementwise."""
    for axis in axes:
        if 0 < shape[axis] <= _MAX_UNROLLED:
            x = jnp.concatenate([x] * shape[axis], axis)
    return x


def slice_maxima(x: Array, axes: Axes) -> Array:
    """The maximum of each slice, with its axes kept."""
    return _fold(x, axes, jnp.maximum, functools.partial(jnp.max, initial=-np.inf))


def pool_slices(values: Any, how: str, axes: Axes) -> Array:
    """`Function.pool`, where each slice is a block."""
    axes = axes_of(values, axes)
    values = as_point(values)
    count = math.prod(values.shape[axis] for axis in axes)
    return slice_sums(values, axes) / max(count, 1) if is_mean(how) else slice_maxima(values, axes)


@pytree
class Sliced(Function):
    """`Σₖ f(xₖ)` over the slices along `axes`.

    A field in `f.number_fields` may hold a number for each slice. One in `f.spread_fields`
    broadcasts to the point if it has more axes than a slice, and else to each slice.
    """

    f: Function
    axes: Axes = static()

    def _axes(self, x: Any) -> Axes:
        if not is_leaf(x) or len(shape_of(x)) < len(self.axes):
            self.f.bind(x)  # Its own error says best what it needs.
        return axes_of(x, self.axes)

    def _varying(self, axes: Axes) -> tuple[list[str], list[str]]:
        """The fields that differ by slice: those with one number for each, and with entries."""
        ranks = {name: len(shape_of(value)) for name, value in vars(self.f).items()}
        numbers = [name for name in getattr(self.f, "number_fields", ()) if ranks[name]]
        entries = [name for name in getattr(self.f, "spread_fields", ()) if ranks[name] > len(axes)]
        return numbers, entries

    def _map(self, action: Callable[..., Any], x: Any, *others: Any, steps: Any = None) -> Any:
        """`action(f, slice, *other slices, step)` for each slice, with the results stacked."""
        self.bind(x)
        axes = self._axes(x)
        x = as_point(x)
        count = math.prod(size for axis, size in enumerate(x.shape) if axis not in axes)
        kept = tuple(1 if axis in axes else size for axis, size in enumerate(x.shape))

        def slices(array: Array) -> Array:
            moved = jnp.moveaxis(jnp.broadcast_to(array, x.shape), axes, range(-len(axes), 0))
            return moved.reshape(count, *(x.shape[axis] for axis in axes))

        def one_each(value: Any, name: str) -> Array:
            value = jnp.reshape(value, kept_shape(value, name, x.shape, axes))
            return jnp.broadcast_to(value, kept).ravel()

        numbers, entries = self._varying(axes)
        fields = {name: one_each(getattr(self.f, name), name) for name in numbers}
        fields |= {name: slices(getattr(self.f, name)) for name in entries}
        arguments = [slices(array) for array in (x, *others)]
        if steps is not None:
            arguments.append(one_each(per_leaf(steps, x, "steps"), "steps"))

        def apply(fields: dict[str, Array], *arguments: Array) -> Any:
            return action(with_fields(self.f, fields), *arguments)

        return jax.vmap(apply)(fields, *arguments)

    def _join(self, slices: Array, x: Any) -> Array:
        """Stacked slices, put back in the shape of the point."""
        axes = self._axes(x)
        others = [size for axis, size in enumerate(shape_of(x)) if axis not in axes]
        return jnp.moveaxis(
            slices.reshape((*others, *slices.shape[1:])), range(-len(axes), 0), axes
        )

    def __call__(self, x: Any) -> Array:
        return jnp.sum(self._map(operator.call, x))

    def value_in_domain(self, x: Any) -> Array:
        return jnp.sum(self._map(type(self.f).value_in_domain, x))

    def prox(self, v: Any, gamma: Any) -> Any:
        return self.diagonal_prox(v, as_step(gamma, precision_of(v)))

    def prox_and_value(self, v: Any, gamma: Any) -> tuple[Any, Array]:
        step = as_step(gamma, precision_of(v))
        points, values = self._map(type(self.f).prox_and_value, v, steps=step)
        return self._join(points, v), jnp.sum(values)

    def pool(self, values: Any, how: str) -> Any:
        return pool_slices(values, how, self.axes)

    def diagonal_prox(self, v: Any, steps: Any) -> Any:
        return self._join(self._map(type(self.f).prox, v, steps=steps), v)

    def conjugate_prox(self, v: Any, steps: Any) -> Any:
        return self._join(self._map(type(self.f).conjugate_prox, v, steps=steps), v)

    def free(self, point: Any) -> Any:
        return self._join(self._map(type(self.f).free, point), point)

    def confine(self, point: Any, target: Any) -> Any:
        return self._join(self._map(type(self.f).confine, point, target), point)

    def conjugate_at(self, y: Any) -> tuple[Array, Array]:
        values, inside = self._map(type(self.f).conjugate_at, y)
        return jnp.sum(values), jnp.all(inside)

    def valid(self) -> Array:
        return (
            self.f.valid_along(self.axes) if isinstance(self.f, ArrayFunction) else self.f.valid()
        )

    def bind(self, x: Any) -> Function:
        axes = self._axes(x)
        shape = shape_of(x)
        numbers, entries = self._varying(axes)
        for name in numbers:
            kept_shape(getattr(self.f, name), name, shape, axes)
        for name in entries:
            check_fit(getattr(self.f, name), x, name)
        one_slice = jax.ShapeDtypeStruct([shape[axis] for axis in axes], number_dtype(x))
        bound = with_fields(self.f, dict.fromkeys(numbers + entries, 0.0)).bind(one_slice)
        if numbers or entries:
            return self
        return bound if len(axes) == len(shape) else Sliced(bound, self.axes)

    def factor(self, gamma: Array) -> Function:
        return Sliced(self.f.factor(gamma), self.axes)


def along(f: Function, axis: Any) -> Function:
    """`f` on each slice along the axis, or `f` itself if that is None."""
    return f if axis is None else Sliced(f, as_axes(axis))
