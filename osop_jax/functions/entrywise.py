"""Penalties that act on each entry alone."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.pytree import pytree
from osop_jax.core.arrays import divide
from osop_jax.functions._flat import Flat, Homogeneous, is_negligible
from osop_jax.functions._kinks import is_pinned, magnitude
from osop_jax.functions._points import flatten, parameter
from osop_jax.functions.base import Function


def soft_threshold(v: Array, threshold: Array) -> Array:
    """Move each entry towards 0. One at its threshold is pinned, unless that threshold is 0."""
    return jnp.where(is_pinned(jnp.abs(v), threshold), 0, v - jnp.sign(v) * threshold)


def _keep_signs(point: Array, target: Array, tau: Array) -> Array:
    """The target, with 0 for each penalised entry whose sign differs from the point's."""
    return jnp.where((jnp.sign(target) == jnp.sign(point)) | (tau == 0), target, 0)


def _inverse_form(y: Array, tau: Array, size: Array) -> tuple[Array, Array]:
    """`½ Σⱼ yⱼ²/τⱼ`, and whether `y` vanishes wherever `τ` does."""
    value = jnp.sum(divide(y * y, tau)) / 2
    unpenalised = jnp.where(tau == 0, y, 0)
    return value, is_negligible(unpenalised, size)


@pytree
class Zero(Homogeneous):
    """The zero function."""

    smooth = True

    def _value(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype)

    def _prox(self, v: Array, gamma: Array) -> Array:
        return v

    def lipschitz(self) -> Array:
        return jnp.asarray(0.0)


@pytree
class L1(Homogeneous):
    """`Σⱼ tauⱼ |xⱼ|`."""

    tau: Any
    spread_fields = ("tau",)

    def _value(self, x: Array) -> Array:
        return jnp.sum(self.tau * magnitude(x))

    def _prox(self, v: Array, gamma: Array) -> Array:
        return soft_threshold(v, gamma * self.tau)

    def _free(self, point: Array) -> Array:
        return (point != 0) | (self.tau == 0)

    def _confine(self, point: Array, target: Array) -> Array:
        return _keep_signs(point, target, self.tau)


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

    def _conjugate(self, y: Array) -> tuple[Array, Array]:
        return _inverse_form(y, self.tau, y)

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

    def _confine(self, point: Array, target: Array) -> Array:
        return _keep_signs(point, target, self.l1)

    def _conjugate(self, y: Array) -> tuple[Array, Array]:
        return _inverse_form(soft_threshold(y, self.l1), self.l2, y)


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
