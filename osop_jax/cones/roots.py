"""The roots of many scalar functions at once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.control import while_in_blocks
from osop_jax.core.arrays import epsilon

# Bisection alone would reach the precision of float64 in so many steps.
_MAX_STEPS = 64
# At third order, these many take a fair start to rounding.
_USUAL_STEPS = 6
# A barrier's scalar equation is nearly linear in a logarithm, so Newton's method needs few steps.
_NEWTON_STEPS = 4


class Expansion(NamedTuple):
    """A function at a point."""

    value: Array
    slope: Array
    curvature: Array
    noise: Array | float
    """How far rounding may have moved the value."""


class _Search(NamedTuple):
    x: Array
    below: Array
    """The greatest point seen to lie below the root."""
    above: Array
    done: Array
    steps: Array


def find_root(
    expand: Callable[[Array], Expansion], start: Array, lower: Array, upper: Array
) -> Array:
    """Where each function turns from negative to positive, or the limit nearest to that.

    A step goes to the root of the model `a + b·exp(c·x)` that matches two derivatives. That is of
    third order like Halley's, and exact on the exponential tails where Newton's method creeps.
    A step that leaves the bracket gives way to bisection.
    """
    # At third order, a step this short leaves an error below rounding.
    short = epsilon(start) ** (1 / 3) / 8

    def step(search: _Search) -> _Search:
        x = search.x
        value, slope, curvature, noise = expand(x)
        below = jnp.where(value < 0, x, search.below)
        above = jnp.where(value < 0, search.above, x)
        newton = -value / slope
        bend = newton * curvature / slope
        # The model has no root if `bend ≤ −1`, and then twice Newton's step is a modest guess.
        stretch = jnp.where(bend > -1, jnp.log1p(bend) / bend, 2)
        move = newton * jnp.where(bend == 0, 1, stretch)
        proposal = jnp.clip(x + move, lower, upper)
        arrived = (slope > 0) & (jnp.abs(proposal - x) <= short)
        bracketed = (slope > 0) & (below < proposal) & (proposal < above)
        middle = (jnp.maximum(below, lower) + jnp.minimum(above, upper)) / 2
        following = jnp.where(arrived | bracketed, proposal, middle)
        # Written so that a NaN ends the search too.
        stays = search.done | ~(jnp.abs(value) > noise) | (following == x)
        x = jnp.where(stays, x, following)
        return _Search(x, below, above, stays | arrived, search.steps + 1)

    def unfinished(search: _Search) -> Array:
        return ~jnp.all(search.done) & (search.steps < _MAX_STEPS)

    far = jnp.full_like(start, jnp.inf)
    first = _Search(start, -far, far, jnp.zeros_like(start, bool), jnp.zeros((), jnp.int32))
    return while_in_blocks(unfinished, step, first, _USUAL_STEPS).x


def solve_increasing(function: Callable[[Array], Array], target: Array, start: Array) -> Array:
    """The positive root of `function(r) = target`, by Newton's method on both logarithms."""

    def improve(_: Array, r: Array) -> Array:
        value, slope = jax.jvp(function, (r,), (r,))
        return r * jnp.exp(jnp.log(target / value) * value / slope)

    return lax.fori_loop(0, _NEWTON_STEPS, improve, start)


def with_derivatives(residual: Callable[[Array], Array], root: Array) -> Array:
    """A root of an entrywise function, with its derivatives in all that the function captures."""

    def divide_by_slope(linear: Callable[[Array], Array], b: Array) -> Array:
        slope = linear(jnp.ones_like(b))
        return b / jnp.where(slope == 0, jnp.inf, slope)

    return lax.custom_root(residual, root, lambda _, found: found, divide_by_slope)
