"""Penalties and piecewise linear losses that act on each entry alone."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core.arrays import divide, is_complex
from osop_jax.functions.base import Function
from osop_jax.functions.kinks import is_pinned, magnitude, phase, products, squared
from osop_jax.functions.points import everywhere, flatten, is_weight, parameter
from osop_jax.functions.slices import check_unused
from osop_jax.functions.smooth import label_signs
from osop_jax.functions.templates import Entrywise, Homogeneous, is_negligible, zero_like


def soft_threshold(v: Array, threshold: Array) -> Array:
    """Move each entry towards 0. One at its threshold is pinned, unless that threshold is 0."""
    return jnp.where(is_pinned(jnp.abs(v), threshold), 0, v - phase(v) * threshold)


def clip_magnitude(v: Array, limit: Array) -> Array:
    """What `soft_threshold` takes away from each entry."""
    return jnp.where(is_pinned(jnp.abs(v), limit), v, phase(v) * limit)


def _ridge_conjugate_prox(v: Array, gamma: Array, tau: Array) -> Array:
    """The prox of `½|y|²/τ`, which for `τ = 0` is the set `y = 0`."""
    return divide(tau, tau + gamma) * v


def _keep_signs(point: Array, target: Array, tau: Array) -> Array:
    """The target, with 0 for each penalised entry whose sign differs from the point's."""
    if is_complex(point):  # A complex entry may turn, by less than a right angle.
        kept = products(phase(point), target) > 0
    else:
        kept = jnp.sign(target) == jnp.sign(point)
    return jnp.where(kept | (tau == 0), target, 0)


def _inverse_form(y: Array, tau: Array, size: Array) -> tuple[Array, Array]:
    """`½ Σⱼ yⱼ²/τⱼ`, and whether `y` vanishes wherever `τ` does."""
    value = jnp.sum(divide(squared(y), tau)) / 2
    unpenalised = jnp.where(tau == 0, y, 0)
    return value, is_negligible(unpenalised, size)


@pytree
class Zero(Entrywise, Homogeneous):
    """The zero function."""

    smooth = True
    takes_complex = True

    def _value(self, x: Array) -> Array:
        return zero_like(x)

    def _prox(self, v: Array, gamma: Array) -> Array:
        return v

    def _conjugate_prox(self, v: Array, gamma: Array) -> Array:
        return jnp.zeros_like(v)

    def lipschitz(self) -> Array:
        return jnp.asarray(0.0)


@pytree
class L1(Entrywise, Homogeneous):
    """`Σⱼ tauⱼ |xⱼ|`."""

    tau: Any
    spread_fields = ("tau",)
    takes_complex = True

    def _value(self, x: Array) -> Array:
        return jnp.sum(self.tau * magnitude(x))

    def _prox(self, v: Array, gamma: Array) -> Array:
        return soft_threshold(v, gamma * self.tau)

    def _conjugate_prox(self, v: Array, gamma: Array) -> Array:
        return clip_magnitude(v, self.tau)

    def _free(self, point: Array) -> Array:
        return (point != 0) | (self.tau == 0)

    def _confine(self, point: Array, target: Array) -> Array:
        return _keep_signs(point, target, self.tau)


@pytree
class SquaredL2(Entrywise):
    """`½ Σⱼ tauⱼ xⱼ²`."""

    tau: Any
    spread_fields = ("tau",)
    smooth = True
    takes_complex = True

    def _value(self, x: Array) -> Array:
        return jnp.sum(products(self.tau * x, x)) / 2

    def _prox(self, v: Array, gamma: Array) -> Array:
        return v / (1 + gamma * self.tau)

    def _conjugate_prox(self, v: Array, gamma: Array) -> Array:
        return _ridge_conjugate_prox(v, gamma, self.tau)

    def _conjugate(self, y: Array) -> tuple[Array, Array]:
        return _inverse_form(y, self.tau, y)

    def lipschitz(self) -> Array:
        tau = self.tau if isinstance(self.tau, float) else flatten(self.tau)[0]
        return lax.stop_gradient(jnp.max(tau))


@pytree
class ElasticNet(Entrywise):
    """`Σⱼ l1ⱼ |xⱼ| + ½ l2ⱼ xⱼ²`."""

    l1: Any
    l2: Any
    spread_fields = ("l1", "l2")
    takes_complex = True

    def _value(self, x: Array) -> Array:
        return jnp.sum(self.l1 * magnitude(x) + products(self.l2 * x, x) / 2)

    def _prox(self, v: Array, gamma: Array) -> Array:
        return soft_threshold(v, gamma * self.l1) / (1 + gamma * self.l2)

    def _conjugate_prox(self, v: Array, gamma: Array) -> Array:
        excess = soft_threshold(v, self.l1)
        return clip_magnitude(v, self.l1) + _ridge_conjugate_prox(excess, gamma, self.l2)

    def _free(self, point: Array) -> Array:
        return (point != 0) | (self.l1 == 0)

    def _confine(self, point: Array, target: Array) -> Array:
        return _keep_signs(point, target, self.l1)

    def _conjugate(self, y: Array) -> tuple[Array, Array]:
        return _inverse_form(soft_threshold(y, self.l1), self.l2, y)


def zero() -> Function:
    """The function that is 0 everywhere, for a problem with one term."""
    return Zero()


def l1(tau: Any = 1.0, *, axis: Any = None) -> Function:
    """`τ‖x‖₁`, or `Σⱼ τⱼ|xⱼ|`.

    Args:
        tau: `τ ≥ 0`: a number, an array that broadcasts to the point, or a tree like the point.
        axis: It changes nothing, since the terms of all entries add up.
    """
    check_unused(axis)
    return L1(parameter(tau, "tau"))


def squared_l2(tau: Any = 1.0, *, axis: Any = None) -> Function:
    """`½τ‖x‖²`, or `½ Σⱼ τⱼxⱼ²`. It is smooth.

    Args:
        tau: `τ ≥ 0`: a number, an array that broadcasts to the point, or a tree like the point.
        axis: It changes nothing, since the terms of all entries add up.
    """
    check_unused(axis)
    return SquaredL2(parameter(tau, "tau"))


def elastic_net(l1: Any = 1.0, l2: Any = 1.0, *, axis: Any = None) -> Function:
    """`l1·‖x‖₁ + ½·l2·‖x‖²`.

    Args:
        l1: A weight `≥ 0`: a number, an array that broadcasts to the point, or a tree like it.
        l2: Likewise.
        axis: It changes nothing, since the terms of all entries add up.
    """
    check_unused(axis)
    return ElasticNet(parameter(l1, "l1"), parameter(l2, "l2"))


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
