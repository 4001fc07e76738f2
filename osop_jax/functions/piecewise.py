"""Losses that are linear on each side of one kink in each entry."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.functions.base import Function
from osop_jax.functions.flat import Entrywise, is_negligible
from osop_jax.functions.points import everywhere, is_weight, parameter
from osop_jax.functions.smooth import label_signs


class Kinked(Entrywise):
    """Each term is 0 at its kink. Its slope is at most 0 below that, and at least 0 above."""

    def _pieces(self) -> tuple[Array, Array, Array]:
        """The kink, the slope below it, and the slope above it."""
        raise NotImplementedError

    def _value(self, x: Array) -> Array:
        kink, below, above = self._pieces()
        return jnp.sum(jnp.where(x > kink, above, below) * (x - kink))

    def _prox(self, v: Array, gamma: Array) -> Array:
        kink, below, above = self._pieces()
        move = gamma * jnp.where(v > kink, above, below)
        # A tie is pinned, unless a weight of 0 leaves no kink.
        pinned = (jnp.abs(v - kink) <= jnp.abs(move)) & (gamma * (above - below) != 0)
        return jnp.where(pinned, kink, v - move)

    def _conjugate_prox(self, v: Array, gamma: Array) -> Array:
        kink, below, above = self._pieces()
        slope = v - gamma * kink
        inside = (below <= slope) & (slope <= above) & (below != above)
        return jnp.where(inside | jnp.isnan(slope), slope, jnp.where(slope > 0, above, below))

    def _free(self, point: Array) -> Array:
        kink, below, above = self._pieces()
        return (point != kink) | (below == above)

    def _confine(self, point: Array, target: Array) -> Array:
        kink, below, above = self._pieces()
        same_side = jnp.sign(target - kink) == jnp.sign(point - kink)
        return jnp.where(same_side | (below == above), target, kink)

    def _conjugate(self, y: Array) -> tuple[Array, Array]:
        kink, below, above = self._pieces()
        return jnp.sum(kink * y), is_negligible(y - jnp.clip(y, below, above), above - below)


@pytree
class Hinge(Kinked):
    """`Σⱼ tauⱼ max(1 − labelsⱼ xⱼ, 0)`, with each label ±1."""

    labels: Any
    tau: Any
    spread_fields = ("labels", "tau")

    def _pieces(self) -> tuple[Array, Array, Array]:
        slope = -self.labels * self.tau
        positive = self.labels > 0
        return self.labels, jnp.where(positive, slope, 0), jnp.where(positive, 0, slope)

    def valid(self) -> Array:
        return is_weight(self.tau) & jnp.all(jnp.abs(self.labels) == 1)


@pytree
class Quantile(Kinked):
    """`Σⱼ tauⱼ max(level·rⱼ, (level − 1)·rⱼ)`, for the residual `r = target − x`."""

    target: Any
    level: Any
    tau: Any
    spread_fields = ("target", "level", "tau")

    def _pieces(self) -> tuple[Array, Array, Array]:
        return self.target, -self.level * self.tau, (1 - self.level) * self.tau

    def valid(self) -> Array:
        is_share = everywhere(lambda leaf: (leaf >= 0) & (leaf <= 1), self.level)
        return is_share & is_weight(self.tau) & everywhere(jnp.isfinite, self.target)


def hinge(labels: Any = 1.0, tau: Any = 1.0) -> Function:
    """`Σⱼ τⱼ max(1 − yⱼxⱼ, 0)`, where `yⱼ = ±1`: the loss of a support vector machine's scores.

    Args:
        labels: An array that broadcasts to the point. As for `logistic`, it holds any two values,
            of which the larger is `y = +1`, and a single value counts by its sign.
        tau: `τ ≥ 0`: a number, or an array that broadcasts to the point.
    """
    signs, valid = label_signs(labels)
    # Invalid labels all become 0, which `valid` reports. As integers they widen no precision.
    return Hinge(parameter((signs * valid).astype("int8"), "labels"), parameter(tau, "tau"))


def quantile(target: Any = 0.0, level: Any = 0.5, tau: Any = 1.0) -> Function:
    """`Σⱼ τⱼ max(q·rⱼ, (q − 1)·rⱼ)` for `r = target − x`: the pinball loss of quantile regression.

    Args:
        target: A number, an array that broadcasts to the point, or a tree like the point.
        level: `q`, from 0 to 1, in any of those forms. A fit leaves this share of the targets
            below it.
        tau: `τ ≥ 0`, in any of those forms.
    """
    return Quantile(parameter(target, "target"), parameter(level, "level"), parameter(tau, "tau"))
