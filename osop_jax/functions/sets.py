"""Boxes, the simplex, the ℓ1 ball and the second-order cone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core.arrays import divide, is_complex
from osop_jax.functions.base import Function
from osop_jax.functions.kinks import (
    largest_entries,
    level,
    magnitude,
    norm,
    phase,
    root,
    squared,
    unit_for,
    with_value,
)
from osop_jax.functions.points import (
    array_shape,
    children,
    everywhere,
    is_leaf,
    parameter,
    shape_of,
)
from osop_jax.functions.slices import along, check_unused, one_axis, size_along
from osop_jax.functions.templates import Entrywise, Homogeneous, Set, is_negligible, is_within


def _is_ordered(lower: Any, upper: Any) -> Array:
    if is_leaf(lower) and not shape_of(lower):
        return everywhere(lambda leaf: lower <= leaf, upper)
    if is_leaf(upper) and not shape_of(upper):
        return everywhere(lambda leaf: leaf <= upper, lower)
    if is_leaf(lower) and is_leaf(upper):
        return jnp.all(lower <= upper)
    lows = list(lower) if is_leaf(lower) else children(lower)[0]
    highs = list(upper) if is_leaf(upper) else children(upper)[0]
    if len(lows) != len(highs):
        return _is_ordered(jnp.asarray(lower), jnp.asarray(upper))
    return jnp.all(jnp.asarray(list(map(_is_ordered, lows, highs))))


@pytree
class Box(Entrywise, Set):
    """`lower ≤ x ≤ upper`."""

    lower: Any
    upper: Any
    spread_fields = ("lower", "upper")

    def _contains(self, x: Array) -> Array:
        return is_within(jnp.maximum(self.lower - x, x - self.upper), jnp.abs(x))

    def _project(self, v: Array) -> Array:
        # `clip` would split the derivative at a tie. Here all of it goes to the bound.
        capped = jnp.where(v >= self.upper, self.upper, v)
        return jnp.where(v <= self.lower, self.lower, capped)

    def _conjugate_prox(self, v: Array, gamma: Array) -> Array:
        def excess(bound: Array, beyond: Callable[[Array, Any], Array]) -> Array:
            open_ended = jnp.isinf(bound)  # Masked, since a step of 0 would make it NaN.
            difference = v - gamma * jnp.where(open_ended, 0, bound)
            return jnp.where(beyond(difference, 0) & ~open_ended, difference, 0)

        # A tie goes to one bound only, since the two may be equal.
        below = excess(self.lower, jnp.less)
        above = excess(self.upper, jnp.greater_equal)
        return jnp.where(jnp.isnan(v), v, below + above)

    def _free(self, point: Array) -> Array:
        return (self.lower < point) & (point < self.upper)

    def _confine(self, point: Array, target: Array) -> Array:
        return self._project(target)

    def _conjugate(self, y: Array) -> tuple[Array, Array]:
        corner = jnp.where(y > 0, self.upper, self.lower)
        open_ended = jnp.isinf(corner)
        value = jnp.sum(y * jnp.where(open_ended, 0, corner))
        return value, is_negligible(jnp.where(open_ended, y, 0), y)

    def valid(self) -> Array:
        reachable = everywhere(lambda leaf: leaf < jnp.inf, self.lower)
        reachable &= everywhere(lambda leaf: leaf > -jnp.inf, self.upper)
        return reachable & _is_ordered(self.lower, self.upper)


def onto_simplex(v: Array, total: Array) -> Array:
    """Two passes and a rescaling keep the sum right to rounding, however far away `v` is."""
    support = largest_entries(v, total) | jnp.isnan(v)  # NaN must reach the result.
    v = v - v[jnp.argmax(v)]  # A common shift leaves the projection as it is.
    for _ in range(2):
        v = jnp.where(support, v - level(v, support, total), 0)
    point = jnp.maximum(v, 0)
    return with_value(point * divide(total, jnp.sum(point)), v)


def onto_l1_ball(v: Array, radius: Array) -> Array:
    """The projection of a vector on the set `Σⱼ|xⱼ| ≤ radius`."""
    surface = phase(v) * onto_simplex(magnitude(v), radius)
    return jnp.where(jnp.sum(jnp.abs(v)) < radius, v, surface)


@pytree
class Simplex(Set):
    """`x ≥ 0` and `Σⱼ xⱼ = total`."""

    total: Any
    number_fields = ("total",)
    length_fields = ("total",)

    def _contains(self, x: Array) -> Array:
        sum_error = jnp.abs(jnp.sum(x) - self.total)
        return is_within(jnp.maximum(-x, sum_error), self.total)

    def _project(self, v: Array) -> Array:
        return onto_simplex(v, self.total)

    def _free(self, point: Array) -> Array:
        return point > 0

    def _conjugate(self, y: Array) -> tuple[Array, Array]:
        return self.total * jnp.max(y), jnp.asarray(True)


@pytree
class L1Ball(Set):
    """`‖x‖₁ ≤ radius`."""

    radius: Any
    number_fields = ("radius",)
    length_fields = ("radius",)
    takes_complex = True

    def _contains(self, x: Array) -> Array:
        return is_within(jnp.sum(jnp.abs(x)) - self.radius, self.radius)

    def _project(self, v: Array) -> Array:
        return onto_l1_ball(v, self.radius)

    def _free(self, point: Array) -> Array:
        slack = self.radius - jnp.sum(jnp.abs(point))
        on_surface = is_within(slack, self.radius)
        return (point != 0) | ~on_surface

    def _conjugate(self, y: Array) -> tuple[Array, Array]:
        return self.radius * jnp.max(magnitude(y)), jnp.asarray(True)


def with_head(head: Array | float, V: Array) -> Array:
    """`V` with `head` in place of the first entry along its last axis."""
    return jnp.where(lax.broadcasted_iota(jnp.int32, V.shape, V.ndim - 1) == 0, head, V)


class ConePosition(NamedTuple):
    """Where each `(t, x)` along the last axis lies, for the second-order cone `‖x‖ ≤ t`.

    Attributes:
        unit: About the largest entry. `t` and `norm` are in this unit.
        norm: `‖x‖` where the nearest point is on the curved boundary. Elsewhere 1, to divide by.
        ray: `(1, x/norm)`, on which that nearest point lies.
    """

    unit: Array
    t: Array
    norm: Array
    ray: Array
    inside: Array
    polar: Array

    @staticmethod
    def of(V: Array) -> "ConePosition":
        unit = unit_for(jnp.max(jnp.abs(lax.stop_gradient(V)), axis=-1, keepdims=True))
        # Not a division: a compiler may merge that with the next, into a product that overflows.
        scaled = V * (1 / unit)
        t = scaled[..., :1].real
        width = root(jnp.sum(squared(with_head(0, scaled)), axis=-1, keepdims=True))
        inside = width < t
        polar = width <= -t
        width = jnp.where(inside | polar, 1, width)
        return ConePosition(unit, t, width, with_head(1, scaled / width), inside, polar)


def onto_second_order(V: Array) -> Array:
    """The projection of each `(t, x)` along the last axis on `‖x‖ ≤ t`, for a real `t`."""
    at = ConePosition.of(V)
    on_boundary = (at.t + at.norm) / 2 * at.ray * at.unit
    return jnp.where(at.inside, V, jnp.where(at.polar, 0, on_boundary))


@pytree
class SecondOrderCone(Set, Homogeneous):
    """`‖x[1:]‖₂ ≤ x[0]`, with `x[0]` real."""

    takes_complex = True

    def _contains(self, x: Array) -> Array:
        excess = jnp.maximum(norm(x[1:]) - x[0].real, jnp.abs(x[0].imag))
        return is_within(excess, jnp.abs(x[0]))

    def _project(self, v: Array) -> Array:
        return onto_second_order(with_head(v[:1].real.astype(v.dtype), v) if is_complex(v) else v)

    def _free(self, point: Array) -> Array:
        return jnp.broadcast_to(point[0].real > 0, point.shape)

    def bind(self, x: Any) -> Function:
        if is_leaf(x):
            array_shape(x, "second_order_cone", "that is a vector", lambda shape: len(shape) == 1)
        return super().bind(x)


def box(lower: Any = None, upper: Any = None, *, axis: Any = None) -> Function:
    """The set `lower ≤ x ≤ upper`.

    Args:
        lower: A number, an array that broadcasts to the point, or a tree like the point. It may be
            `−inf`, which is the default.
        upper: Likewise, with `+inf`.
        axis: It changes nothing, since the set acts on each entry.
    """
    check_unused(axis)
    return Box(
        parameter(-np.inf if lower is None else lower, "lower"),
        parameter(np.inf if upper is None else upper, "upper"),
    )


def nonnegative(*, axis: Any = None) -> Function:
    """The set `x ≥ 0`. `axis` changes nothing, since the set acts on each entry."""
    return box(0.0, axis=axis)


def simplex(total: Any = 1.0, *, axis: Any = None) -> Function:
    """The set `x ≥ 0, Σⱼ xⱼ = total`, over all entries of the point.

    Args:
        total: A number `≥ 0`, or with `axis`, one for each slice.
        axis: An axis or a tuple of them, to put each slice along it in the set.
    """
    return along(Simplex(size_along(total, "total", axis)), axis)


def l1_ball(radius: Any = 1.0, *, axis: Any = None) -> Function:
    """The set `‖x‖₁ ≤ radius`, over all entries of the point.

    Args:
        radius: A number `≥ 0`, or with `axis`, one for each slice.
        axis: An axis or a tuple of them, to put each slice along it in the set.
    """
    return along(L1Ball(size_along(radius, "radius", axis)), axis)


def second_order_cone(*, axis: int | None = None) -> Function:
    """The set `‖z‖₂ ≤ t`, for a vector `[t, *z]` or a tuple `(t, z)`.

    Args:
        axis: An axis along which each slice of an array is such a vector.
    """
    return along(SecondOrderCone(), None if axis is None else one_axis(axis))
