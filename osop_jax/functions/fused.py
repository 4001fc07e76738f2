"""Total variation in one dimension.

Dynamic programming (Johnson, 2013) finds where the prox jumps, in linear time. Given the jumps,
each piece is a mean of the input, and that formula carries the derivatives.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.functions.base import Function
from osop_jax.functions.flat import Homogeneous
from osop_jax.functions.kinks import magnitude, run_means
from osop_jax.functions.points import array_shape, as_rows, is_weight, number_or_vector, shape_of
from osop_jax.functions.slices import Sliced, one_axis, pool_slices


class _Sweep(NamedTuple):
    """The derivative of the least cost of the entries up to `k`, as a function of entry `k`.

    It is piecewise linear. Each row of `knots` from `ends[0]` to `ends[1]` holds a position, and
    the change in slope and offset on crossing it inwards from the left. `lines` holds the slope
    and offset of the two outer pieces, and `outer` the two outer knots.
    """

    k: Array
    ends: Array
    lines: Array
    outer: Array
    knots: Array
    bounds: Array


def _bounds(v: Array, t: Array) -> Array:
    """For each entry, the interval to which the prox clips the next entry to get this one.

    A step drops one outer knot or takes in one entry. At most `2n` knots are made, so `3n` steps
    suffice. A fixed count keeps the time linear under `vmap` too.
    """
    n = v.size
    # Each step treats the left end and the right end at once, as the two rows of its arrays.
    sides = jnp.array([-1, 1], v.dtype)
    outwards = jnp.array([-1, 1], jnp.int32)
    no_knots = jnp.array([n + 1, n], jnp.int32)
    limits = jnp.pad(t, (0, 2))
    entries = jnp.pad(v[1:], (0, 2))
    data = jnp.stack([limits, entries], axis=1)

    def outer_lines(limit: Any, entry: Array) -> Array:
        return jnp.stack([jnp.ones_like(sides), sides * limit - entry], axis=1)

    def step(_: Array, at: _Sweep) -> _Sweep:
        limit, entry = data[at.k]
        slopes, offsets = at.lines.T

        # Drop an outer knot at which the derivative is beyond ±limit: the left one first.
        heights = slopes * at.outer[:, 0] + offsets
        any_knots = at.ends[0] <= at.ends[1]
        clipped = (sides * heights > limit) & any_knots
        drop = jnp.stack([clipped[0], clipped[1] & ~clipped[0]])

        # With none to drop, take in an entry, and add a knot where each outer piece meets ±limit.
        advance = ~jnp.any(drop) & (at.k < n)
        crossings = (sides * limit - offsets) / slopes
        new = jnp.stack([crossings, -sides * slopes, limit - sides * offsets], axis=1)
        # The new knots are always written, just outside the ends. They count only if those move.
        knots = at.knots.at[at.ends + outwards].set(new, mode="promise_in_bounds")
        ends = at.ends + outwards * (advance.astype(jnp.int32) - drop)
        # A zero weight parts the problem. Old knots would only pass on their rounding.
        ends = jnp.where(advance & (limit == 0), no_knots, ends)
        inner = at.lines - (sides * drop)[:, None] * at.outer[:, 1:]
        lines = jnp.where(advance, outer_lines(limit, entry), inner)
        bounds = at.bounds.at[at.k].set(crossings, mode="promise_in_bounds")
        return _Sweep(at.k + advance, ends, lines, knots[ends], knots, bounds)

    knots = jnp.zeros((2 * n + 2, 3), v.dtype)
    bounds = jnp.zeros((n + 1, 2), v.dtype)
    start = _Sweep(jnp.int32(0), no_knots, outer_lines(0, v[0]), knots[:2], knots, bounds)
    return lax.fori_loop(0, 3 * n, step, start).bounds[:n]


def _parted(v: Array, t: Array) -> tuple[Array, Array, Array]:
    """The signs of the jumps that are certain, and the data of the parts that lie between them.

    The sweep keeps running sums, in which one huge entry would round its neighbours away. But no
    entry moves by more than its two weights, so a difference beyond those stays a jump. Its weight
    is then a known pull on each side, and each part can be moved to zero by itself.
    """
    reach = jnp.pad(t, (1, 0)) + jnp.pad(t, (0, 1))
    differences = jnp.diff(v)
    certain = jnp.abs(differences) > reach[:-1] + reach[1:]
    signs = jnp.where(certain, jnp.sign(differences), 0)
    parts = jnp.pad(jnp.cumsum(certain, dtype=jnp.int32), (1, 0))

    def extent(x: Array) -> tuple[Array, Array]:
        """The least and the greatest value in each entry's part."""
        infinity = jnp.full_like(x, jnp.inf)
        least = infinity.at[parts].min(x)
        greatest = (-infinity).at[parts].max(x)
        return least[parts], greatest[parts]

    v = v - jnp.clip(0, *extent(v))
    pulls = jnp.where(certain, signs * t, 0)
    v = v + jnp.diff(jnp.pad(pulls, 1))
    low, high = extent(v)
    enough = v.size * (high - low)[1:]  # No larger weight is ever reached.
    return signs, v, jnp.where(certain, 0, jnp.minimum(t, enough))


def _jump_signs(v: Array, t: Array) -> Array:
    """The sign of each difference of the prox."""
    certain, v, t = _parted(v, t)
    bounds = _bounds(v, t)

    def back(following: Array, interval: Array) -> tuple[Array, Array]:
        entry = jnp.clip(following, interval[0], interval[1])
        return entry, jnp.sign(following - entry)

    _, signs = lax.scan(back, bounds[-1, 0], bounds[:-1], reverse=True)
    return jnp.where(certain == 0, signs, certain)


def _denoise(v: Array, t: Array) -> Array:
    """The minimiser of `½‖x − v‖² + Σₖ tₖ|xₖ₊₁ − xₖ|`."""
    signs = _jump_signs(*lax.stop_gradient((v, t)))
    breaks = (signs != 0) | (t == 0)
    pieces = jnp.pad(jnp.cumsum(breaks, dtype=jnp.int32), (1, 0))
    return run_means(v + jnp.diff(jnp.pad(signs * t, 1)), pieces)


@pytree
class TotalVariation(Homogeneous):
    """`Σₖ tauₖ |xₖ₊₁ − xₖ|` along the last axis."""

    tau: Any

    def _arrange(self, x: Any) -> tuple[Array, Callable[[Array], Any]]:
        return as_rows(x, math.prod(shape_of(x)[:-1]))

    def _value(self, x: Array) -> Array:
        return jnp.sum(jnp.asarray(self.tau, x.dtype) * magnitude(jnp.diff(x)))

    def _prox(self, v: Array, gamma: Array) -> Array:
        if v.shape[1] < 2:
            return v
        t = gamma * jnp.asarray(self.tau, v.dtype)
        t = jnp.broadcast_to(t, (v.shape[1] - 1,))
        if len(v) == 1:
            return _denoise(v[0], t)[None]
        return jax.vmap(_denoise, (0, None))(v, t)

    def pool(self, values: Any, how: str) -> Any:
        return pool_slices(values, how, (-1,))

    def diagonal_prox(self, v: Any, steps: Any) -> Any:
        return Sliced(self, (-1,)).diagonal_prox(v, steps)

    def valid(self) -> Array:
        return is_weight(self.tau)

    def bind(self, x: Any) -> Function:
        n = array_shape(x, "total_variation", "with at least one axis", bool)[-1]
        if shape_of(self.tau) not in ((), (n - 1,)):
            raise ValueError(
                f"`tau` has shape {shape_of(self.tau)}, but the point has {n - 1} differences. "
                "Give one number, or one for each difference."
            )
        return super().bind(x)


def total_variation(tau: Any = 1.0, *, axis: int = -1) -> Function:
    """`Σₖ τₖ|xₖ₊₁ − xₖ|`, along one axis of an array. The prox is exact, in linear time.

    Args:
        tau: `τ ≥ 0`: a number, or one for each difference.
        axis: The axis along which neighbours are compared. For a picture's variation along two
            axes, pass `l1` or `group_l2` of `operators.gradient` as a term of `solve`.
    """
    f = TotalVariation(number_or_vector(tau, "tau"))
    axes = one_axis(axis)
    return f if axes == (-1,) else Sliced(f, axes)
