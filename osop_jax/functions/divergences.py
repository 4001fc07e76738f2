"""Functions of non-negative entries that hold a logarithm."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core.arrays import divide, epsilon
from osop_jax.functions.base import Function
from osop_jax.functions.kinks import softplus, with_value
from osop_jax.functions.points import as_point, nonzero, parameter
from osop_jax.functions.templates import Entrywise, is_negligible

# Below the first, `ω(z)` is under float64's rounding of 1. Past the second, it rounds to `z`.
_OMEGA_RANGE = (-40.0, 1e30)


@jax.custom_jvp
def positive_root(p: Array, a: Array, b: Array) -> Array:
    """The root `x ≥ 0` of `x² − px = ab`, for `a, b ≥ 0`, free of cancellation and overflow."""
    mean = jnp.sqrt(a) * jnp.sqrt(b)
    larger = jnp.abs(p) / 2 + jnp.hypot(p / 2, mean)
    # The roots multiply to `−ab`, which gives the one that is smaller in size.
    return jnp.where(p > 0, larger, mean * divide(mean, larger))


@positive_root.defjvp
def _positive_root_rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    p, a, b = primals
    dp, da, db = tangents
    x = positive_root(p, a, b)
    slope = 2 * x - p
    return x, divide(x, slope) * dp + divide(b, slope) * da + divide(a, slope) * db


def _log(x: Array) -> Array:
    """The logarithm, with 0 and the derivative 0 where `x ≤ 0`."""
    return jnp.log(jnp.where(x <= 0, 1, x))


def _omega(z: Array) -> Array:
    """Wright's function: the root `w` of `w + log w = z`."""
    # Winitzki's approximation is within 2%, and each Newton step doubles its digits.
    rough = softplus(z)
    w = rough * (1 - jnp.log1p(rough) / (2 + rough))
    for _ in range(4 if z.dtype.itemsize > 4 else 3):
        w = w + (z - w - jnp.log(w)) * (w / (1 + w))
    return w


@jax.custom_jvp
def _entropy_prox(v: Array, t: Array) -> Array:
    """The root of `x + t(1 + log x) = v`, which for `t = 0` is `max(v, 0)`."""
    exponent = v / t - 1
    z = exponent - jnp.log(t)
    w = _omega(jnp.clip(z, *_OMEGA_RANGE))
    x = jnp.where(z < 0, jnp.exp(exponent - w), t * w)
    return jnp.where((t == 0) | (z > _OMEGA_RANGE[1]), jnp.maximum(v, 0), x)


@_entropy_prox.defjvp
def _entropy_prox_rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    v, t = primals
    dv, dt = tangents
    x = _entropy_prox(v, t)
    return x, divide(x, x + t) * (dv - (1 + _log(x)) * dt)


class _OnOrthant(Entrywise):
    """A function that is infinite where an entry is negative."""

    def _terms(self, x: Array) -> Array:
        """Each entry's term, for `x ≥ 0`."""
        raise NotImplementedError

    def _value(self, x: Array) -> Array:
        return jnp.sum(jnp.where(x < 0, jnp.inf, self._terms(x)))

    def value_in_domain(self, x: Any) -> Array:
        return self(jax.tree.map(lambda leaf: jnp.where(leaf < 0, 0, leaf), as_point(x)))

    def _free(self, point: Array) -> Array:
        return point > 0

    def _confine(self, point: Array, target: Array) -> Array:
        return jnp.maximum(target, 0)


@pytree
class KullbackLeibler(_OnOrthant):
    """`Σⱼ xⱼ − countsⱼ + countsⱼ log(countsⱼ/xⱼ)`."""

    counts: Any
    spread_fields = ("counts",)

    def _terms(self, x: Array) -> Array:
        excess = x - self.counts
        log_ratio = _log(x) - _log(self.counts)
        # Near the minimum, the difference of two logarithms would be all rounding.
        share = lax.stop_gradient(excess / self.counts)
        accurate = jnp.where(jnp.abs(share) < 0.5, jnp.log1p(share), log_ratio)
        terms = excess - self.counts * with_value(accurate, log_ratio)
        return jnp.where((x == 0) & (self.counts > 0), jnp.inf, terms)

    def _prox(self, v: Array, gamma: Array) -> Array:
        return positive_root(v - gamma, gamma, self.counts)

    def _conjugate_prox(self, v: Array, gamma: Array) -> Array:
        # The smaller root of a quadratic, as the product of its roots over the larger.
        larger = 1 + positive_root(v - 1, gamma, self.counts)
        # The derivative of a quotient would multiply two large numbers.
        return (v - gamma * self.counts) * jnp.reciprocal(larger)

    def _conjugate(self, y: Array) -> tuple[Array, Array]:
        value = -jnp.sum(self.counts * jnp.log1p(-jnp.where(y >= 1, 0, y)))
        # With no count the domain is closed, and a prox may round to just outside it.
        inside = jnp.where(self.counts > 0, y < 1, y <= 1 + epsilon(y) ** 0.5)
        return value, jnp.all(inside)


@pytree
class Entropy(_OnOrthant):
    """`Σⱼ tauⱼ xⱼ log xⱼ`."""

    tau: Any
    spread_fields = ("tau",)

    def _terms(self, x: Array) -> Array:
        return self.tau * x * _log(x)

    def _prox(self, v: Array, gamma: Array) -> Array:
        return _entropy_prox(v, gamma * self.tau)

    def _conjugate_prox(self, v: Array, gamma: Array) -> Array:
        step = nonzero(gamma, v)
        t = self.tau / step
        x = _entropy_prox(v / step, t)
        # The result is the slope at `x`. Moreau's identity cancels where `x` is large.
        point = jnp.where(x > t, self.tau * (1 + _log(x)), v - step * x)
        return jnp.where((gamma == 0) & (self.tau != 0), v, point)

    def _conjugate(self, y: Array) -> tuple[Array, Array]:
        value = jnp.sum(self.tau * jnp.exp(divide(y, self.tau) - 1))
        return value, _is_polar_where_unweighted(y, self.tau)


@pytree
class LogBarrier(_OnOrthant):
    """`−Σⱼ tauⱼ log xⱼ`."""

    tau: Any
    spread_fields = ("tau",)

    def _terms(self, x: Array) -> Array:
        return jnp.where((x == 0) & (self.tau > 0), jnp.inf, -self.tau * _log(x))

    def _prox(self, v: Array, gamma: Array) -> Array:
        return positive_root(v, gamma, self.tau)

    def _conjugate_prox(self, v: Array, gamma: Array) -> Array:
        return -positive_root(-v, gamma, self.tau)

    def _conjugate(self, y: Array) -> tuple[Array, Array]:
        value = jnp.sum(self.tau * (_log(self.tau) - _log(-y) - 1))
        inside = jnp.all((y < 0) | (self.tau == 0))
        return value, inside & _is_polar_where_unweighted(y, self.tau)


def _is_polar_where_unweighted(y: Array, tau: Array) -> Array:
    """A weight of 0 leaves the set `x ≥ 0`, whose conjugate is the set `y ≤ 0`."""
    return is_negligible(jnp.where(tau == 0, jnp.maximum(y, 0), 0), y)


def kullback_leibler(counts: Any) -> Function:
    """`Σⱼ xⱼ − bⱼ + bⱼ log(bⱼ/xⱼ)` for `x ≥ 0`: how unlikely Poisson counts `b` of mean `x` are.

    It is minus the log-likelihood, less its least value. For the mean `x + background`, use
    `shifted(kullback_leibler(counts), -background)`.

    Args:
        counts: `b ≥ 0`: a number, an array that broadcasts to the point, or a tree like the point.
            A count of 0 gives the term `xⱼ`.

    Example:
        >>> import jax.numpy as jnp, osop_jax as osop
        >>> osop.functions.kullback_leibler([2.0, 0.0])(jnp.array([2.0, 3.0])).item()
        3.0
    """
    return KullbackLeibler(parameter(counts, "counts"))


def entropy(tau: Any = 1.0) -> Function:
    """`Σⱼ τⱼ xⱼ log xⱼ` for `x ≥ 0`, the negative entropy.

    Args:
        tau: `τ ≥ 0`: a number, an array that broadcasts to the point, or a tree like the point.
    """
    return Entropy(parameter(tau, "tau"))


def log_barrier(tau: Any = 1.0) -> Function:
    """`−Σⱼ τⱼ log xⱼ` for `x > 0`. A weight of 0 leaves the bound `xⱼ ≥ 0`.

    Args:
        tau: `τ ≥ 0`: a number, an array that broadcasts to the point, or a tree like the point.
    """
    return LogBarrier(parameter(tau, "tau"))
