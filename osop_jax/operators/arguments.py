"""Shapes and axes as users give them."""

import operator
from typing import Any

import numpy as np

from osop_jax.linalg.maps import Shape


def as_shape(shape: Any) -> Shape:
    """A tuple of lengths, from that or from one length."""
    try:
        lengths = tuple(map(operator.index, shape if np.ndim(shape) else [shape]))
    except TypeError as error:
        raise TypeError(
            "`shape` must be a tuple of whole numbers, such as `x.shape`, but is "
            f"{shape if isinstance(shape, tuple) else type(shape).__name__}."
        ) from error
    if any(length < 0 for length in lengths):
        raise ValueError(f"`shape` must have no negative length, but is {lengths}.")
    return lengths


def as_axes(axes: Any, shape: Shape, *, count: int | None = None) -> tuple[int, ...]:
    """Distinct axes of the shape, `count` of them if that is given. `None` means the first ones."""
    rank = len(shape)
    if axes is None:
        axes = range(rank if count is None else count)
    given = tuple(map(operator.index, axes if np.ndim(axes) else [axes]))
    found = tuple(axis % rank for axis in given if -rank <= axis < rank)
    if not given or len(set(found)) != len(given):
        raise ValueError(f"`axes` must name distinct axes of shape {shape}, but is {given}.")
    if count not in (None, len(found)):
        raise ValueError(f"`axes` must name {count} axes, but is {given}.")
    return found
