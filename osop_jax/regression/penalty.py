"""The proximable part of a regression's model, as a function of the step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.functions.base import Function

# Even bisection alone has used up the digits of float64 by then.
_MAX_ROOT_STEPS = 60


class _Bracket(NamedTuple):
    """A guess `t` at a root between `low` and `high`, and the latest point."""

    t: Array
    low: Array
    high: Array
    point: Array
    steps_left: Array


@pytree
class PenaltyChange(Function):
    """`d ↦ Σⱼ tauⱼ (|originⱼ + dⱼ| − |originⱼ|)`, accurate however small `d` is."""

    origin: Array
    tau: Array

    def __call__(self, x: Array) -> Array:
        sign = jnp.sign(self.origin)
        crossed = sign * (self.origin + x) <= 0
        return self.tau @ jnp.where(
            crossed, jnp.abs(self.origin + x) - sign * self.origin, sign * x
        )

    def prox(self, v: Array, gamma: Any) -> Array:
        return jnp.clip(-self.origin, v - gamma * self.tau, v + gamma * self.tau)

    def free(self, point: Array) -> Array:
        return (point != -self.origin) | (self.tau == 0)

    def confine(self, point: Array, target: Array) -> Array:
        same_side = jnp.sign(self.origin + point) * (self.origin + target) > 0
        return jnp.where(same_side | (self.tau == 0), target, -self.origin)

    def piece(self, point: Array) -> Array:
        """A label for each entry. The prox is affine between two results with the same labels."""
        return jnp.where(self.tau == 0, 0, jnp.sign(self.origin + point))


@pytree
class WithSquare(Function):
    """`d ↦ penalty(d) + (u·d)²/2`."""

    penalty: PenaltyChange
    u: Array

    def __call__(self, x: Array) -> Array:
        return self.penalty(x) + (self.u @ x) ** 2 / 2

    def prox(self, v: Array, gamma: Any) -> Array:
        """`penalty.prox(v − γtu)`, at the `t` that equals `u` times that point.

        `t − u·prox` is piecewise linear with a slope of at least 1, so each value brackets the
        root. Newton's method runs inside the bracket, and is exact once it stays on one piece.
        """
        penalty, u = self.penalty, self.u

        def at(t: Array) -> Array:
            return penalty.prox(v - gamma * t * u, gamma)

        def improve(bracket: _Bracket) -> _Bracket:
            t = bracket.t
            old = at(t)
            error = t - u @ old
            low = jnp.maximum(bracket.low, jnp.minimum(t, t - error))
            high = jnp.minimum(bracket.high, jnp.maximum(t, t - error))
            slope = 1 + gamma * (u @ jnp.where(penalty.free(old), u, 0))
            t -= error / slope
            new = at(t)
            exact = jnp.all(penalty.piece(old) == penalty.piece(new))
            t = jnp.where((low < t) & (t < high), t, (low + high) / 2)
            return _Bracket(t, low, high, new, jnp.where(exact, 0, bracket.steps_left - 1))

        zero = jnp.zeros((), v.dtype)
        start = _Bracket(zero, zero - jnp.inf, zero + jnp.inf, v, jnp.int32(_MAX_ROOT_STEPS))
        return lax.while_loop(lambda bracket: bracket.steps_left > 0, improve, start).point

    def free(self, point: Array) -> Array:
        return self.penalty.free(point)

    def confine(self, point: Array, target: Array) -> Array:
        return self.penalty.confine(point, target)
