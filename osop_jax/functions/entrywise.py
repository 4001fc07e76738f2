"""Penalties that act on each entry alone."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from osop_jax._pytree import pytree
from osop_jax.functions._points import Flat, flatten, magnitude, parameter
from osop_jax.functions.base import Function


def soft_threshold(v: Array, threshold: Array) -> Array:
    """Move each entry towards 0. One at its threshold is pinned, unless that threshold is 0."""
    pinned = (jnp.abs(v) <= threshold) & (threshold != 0)
    return jnp.where(pinned, 0, v - jnp.sign(v) * threshold)


@pytree
class Zero(Flat):
    """The zero function."""

    smooth = True

    def _value(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype)

    def _prox(self, v: Array, gamma: Array) -> Array:
        return v

    def lipschitz(self) -> Array:
        return jnp.asarray(0.0)


@pytree
class L1(Flat):
    """`Σⱼ tauⱼ |xⱼ|`."""

    tau: Any
    spread_fields = ("tau",)

    def _value(self, x: Array) -> Array:
        return jnp.sum(self.tau * magnitude(x))

    def _prox(self, v: Array, gamma: Array) -> Array:
        return soft_threshold(v, gamma * self.tau)

    def _free(self, point: Array) -> Array:
        return (point != 0) | (self.tau == 0)


@pytree
class SquaredL2(Flat):
    """`½ Σⱼ tauⱼ xⱼ²`."""

    tau: Any
    spread_fields = ("tau",)
    smooth = True

    def _value(self, x: Array) -> Array:
        return jnp.sum(self.tau * x * x) / 2

    def _prox(self, v: Array, gamma: Array) -> Array:
        return v / (1 + gamma * self.tau)

    def lipschitz(self) -> Array:
        tau = self.tau if isinstance(self.tau, float) else flatten(self.tau)[0]
        return lax.stop_gradient(jnp.max(tau))


@pytree
class ElasticNet(Flat):
    """`Σⱼ l1ⱼ |xⱼ| + ½ l2ⱼ xⱼ²`."""

    l1: Any
    l2: Any
    spread_fields = ("l1", "l2")

    def _value(self, x: Array) -> Array:
        return jnp.sum(self.l1 * magnitude(x) + self.l2 * x * x / 2)

    def _prox(self, v: Array, gamma: Array) -> Array:
        return soft_threshold(v, gamma * self.l1) / (1 + gamma * self.l2)

    def _free(self, point: Array) -> Array:
        return (point != 0) | (self.l1 == 0)


def zero() -> Function:
    """The function that is 0 everywhere, for a problem with one term."""
    return Zero()


def l1(tau: Any = 1.0) -> Function:
    """`τ‖x‖₁`, or `Σⱼ τⱼ|xⱼ|`.

    Args:
        tau: `τ ≥ 0`: a number, an array that broadcasts to the point, or a tree like the point.
    """
    return L1(parameter(tau, "tau"))


def squared_l2(tau: Any = 1.0) -> Function:
    """`½τ‖x‖²`, or `½ Σⱼ τⱼxⱼ²`. It is smooth.

    Args:
        tau: `τ ≥ 0`: a number, an array that broadcasts to the point, or a tree like the point.
    """
    return SquaredL2(parameter(tau, "tau"))


def elastic_net(l1: Any = 1.0, l2: Any = 1.0) -> Function:
    """`l1·‖x‖₁ + ½·l2·‖x‖²`.

    Args:
        l1: A weight `≥ 0`: a number, an array that broadcasts to the point, or a tree like it.
        l2: Likewise.
    """
    return ElasticNet(parameter(l1, "l1"), parameter(l2, "l2"))
