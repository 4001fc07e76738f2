"""The last points of a path, and the guess that they give at the next."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.cpu.reductions import place_of_first
from osop_jax.core.arrays import divide

# Past this many times the step before it, a step in τ outruns what the earlier points can tell.
_LONGEST_STEP = 2


class Trail(NamedTuple):
    """The points, newest first.

    Attributes:
        places: Where they lie along the path. One that is not finite gives no guess.
        alike: How many of them in a row have the support of the newest.
    """

    x: tuple[Array, ...]
    intercept: tuple[Array, ...]
    places: Array
    alike: Array

    @classmethod
    def blank(cls, points: int, features: int, dtype: Any) -> "Trail":
        zero = jnp.zeros(features, dtype)
        nowhere = jnp.full(points, jnp.nan, zero.real.dtype)
        return cls((zero,) * points, (zero[0],) * points, nowhere, jnp.int32(0))

    def guess(self, place: Array) -> tuple[Array, Array]:
        """Go on along the polynomial through them. A coefficient stops at zero, and stays there."""
        weights = self._lagrange_weights(place)
        x = _combine(weights, self.x)
        keeps_sign = jnp.real(x * jnp.conj(self.x[0])) > 0
        return jnp.where(keeps_sign, x, 0), _combine(weights, self.intercept)

    def after(self, solution: Any, place: Array) -> "Trail":
        is_alike = jnp.all((solution.x == 0) == (self.x[0] == 0))
        return Trail(
            x=(solution.x, *self.x[:-1]),
            intercept=(solution.intercept, *self.intercept[:-1]),
            places=jnp.append(jnp.where(solution.success, place, jnp.nan), self.places[:-1]),
            alike=jnp.where(is_alike, self.alike + 1, 1),
        )

    def _lagrange_weights(self, place: Array) -> Array:
        places = self.places
        steps = jnp.diff(jnp.append(place, places))
        growth = divide(steps[:-1], steps[1:])
        is_steady = (growth > 0) & (growth <= _LONGEST_STEP)
        # Across a kink, a line does better than a curve, and than standing still.
        count = jnp.minimum(1 + place_of_first(~is_steady), jnp.maximum(self.alike, 2))
        order = jnp.arange(places.size)
        is_other = (order[:, None] < count) & (order[:, None] != order)
        factors = divide(place - places[:, None], places - places[:, None])
        return jnp.where(order < count, math.prod(jnp.where(is_other, factors, 1)), 0)


def _combine(weights: Array, points: tuple[Array, ...]) -> Array:
    """Measured from the newest, so that rounding moves no point of a flat path."""
    newest = points[0]
    return newest + sum(weights[i] * (points[i] - newest) for i in range(1, len(points)))
