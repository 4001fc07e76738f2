"""The second-order cone `‖x‖ ≤ t`, stored as `(t, x)`. It is its own dual."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.cones.base import Group, Linear, unit_for
from osop_jax.cones.padding import Padding, similar_sizes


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
        return self.padding.map(_project, v)

    def linearize(self, v: Array) -> Linear:
        return self.padding.linearize(_linearize, v)


class _Position(NamedTuple):
    """Where each row of a batch lies, with `t`, `x` and `‖x‖` in units of its largest entry."""

    unit: Array
    t: Array
    x: Array
    """With a zero in the place of `t`."""
    norm: Array
    """1 where `x` is zero, so that it can divide."""
    inside: Array
    polar: Array


def _is_head(V: Array) -> Array:
    return lax.broadcasted_iota(jnp.int32, V.shape, 1) == 0


def _position(V: Array) -> _Position:
    largest = jnp.max(jnp.abs(lax.stop_gradient(V)), axis=1, keepdims=True)
    unit = unit_for(largest)
    scaled = V * (1 / unit)
    t = scaled[:, :1]
    x = jnp.where(_is_head(V), 0, scaled)
    square = jnp.sum(x * x, axis=1, keepdims=True)
    safe_norm = jnp.sqrt(jnp.where(square == 0, 1, square))
    norm = jnp.where(square == 0, 0, safe_norm)
    return _Position(unit, t, x, safe_norm, inside=norm < t, polar=norm <= -t)


def _project(V: Array) -> Array:
    unit, t, x, norm, inside, polar = _position(V)
    height = (t + norm) / 2
    on_boundary = height * jnp.where(_is_head(V), 1, x / norm) * unit
    return jnp.where(inside, V, jnp.where(polar, 0, on_boundary))


def _linearize(V: Array) -> Linear:
    """It keeps the ray through the projection, drops the normal, and shrinks what is across."""
    _, t, x, norm, inside, polar = _position(V)
    curved = ~(inside | polar)
    norm = jnp.where(curved, norm, 1)
    shrink = jnp.where(curved, (t + norm) / (2 * norm), inside.astype(V.dtype))
    # Both have the length √2 where the boundary is nearest, and are zero elsewhere.
    ray = jnp.where(curved, jnp.where(_is_head(V), 1, x / norm), 0)
    normal = jnp.where(_is_head(V), -ray, ray)

    def apply(D: Array) -> Array:
        along_ray = jnp.sum(ray * D, axis=1, keepdims=True) / 2
        along_normal = jnp.sum(normal * D, axis=1, keepdims=True) / 2
        return shrink * (D - along_normal * normal) + (1 - shrink) * along_ray * ray

    return apply
