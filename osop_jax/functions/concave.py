"""Penalties that are concave in each entry's magnitude, and so leave large entries unbiased."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.functions.base import Function
from osop_jax.functions.entrywise import L1
from osop_jax.functions.kinks import is_pinned, magnitude
from osop_jax.functions.points import as_point, everywhere, is_weight, parameter
from osop_jax.functions.templates import Entrywise


@pytree
class Concave(Entrywise):
    """`Σⱼ p(|xⱼ|)`, where the slope of `p` falls from `tau` at 0 to nothing at `gamma·tau`.

    A new one is a subclass with `terms`, `slopes` and `shrink`, which all take magnitudes.
    """

    tau: Any
    gamma: Any
    spread_fields = ("tau", "gamma")

    least_gamma: ClassVar[float]

    def terms(self, sizes: Array) -> Array:
        """`p`."""
        raise NotImplementedError

    def slopes(self, sizes: Array) -> Array:
        """The derivative of `p`."""
        raise NotImplementedError

    def shrink(self, sizes: Array, step: Array) -> Array:
        """A global minimiser of `p(r) + (r − size)² / (2·step)`."""
        raise NotImplementedError

    def _value(self, x: Array) -> Array:
        return jnp.sum(self.terms(magnitude(x)))

    def _prox(self, v: Array, gamma: Array) -> Array:
        has_no_effect = gamma * self.tau == 0
        return jnp.where(has_no_effect, v, jnp.sign(v) * self.shrink(magnitude(v), gamma))

    def _free(self, point: Array) -> Array:
        return L1(self.tau)._free(point)

    def _confine(self, point: Array, target: Array) -> Array:
        return L1(self.tau)._confine(point, target)

    def _conjugate_prox(self, v: Array, gamma: Array) -> Array:
        """NaN, as is all else of the conjugate. A solve that needs it ends `NON_CONVEX`."""
        return jnp.full_like(v, jnp.nan)

    def _conjugate(self, y: Array) -> tuple[Array, Array]:
        return jnp.full((), jnp.nan, y.dtype), jnp.asarray(True)

    def majorant(self, x: Any) -> Function:
        return L1(self._each_leaf("slopes", jax.tree.map(magnitude, as_point(x))))

    def convex(self) -> Array:
        return jnp.asarray(False)

    def has_valid_gamma(self) -> Array:
        return everywhere(lambda leaf: jnp.isfinite(leaf) & (leaf > self.least_gamma), self.gamma)

    def valid(self) -> Array:
        return is_weight(self.tau) & self.has_valid_gamma()


@pytree
class MCP(Concave):
    """See `mcp`."""

    least_gamma = 0.0

    def terms(self, sizes: Array) -> Array:
        capped = jnp.minimum(sizes, self.gamma * self.tau)
        return capped * (self.tau - capped / (2 * self.gamma))

    def slopes(self, sizes: Array) -> Array:
        return jnp.where(sizes < self.gamma * self.tau, self.tau - sizes / self.gamma, 0)

    def shrink(self, sizes: Array, step: Array) -> Array:
        tau, gamma = self.tau, self.gamma
        is_convex = step < gamma
        firm = (sizes - step * tau) / jnp.where(is_convex, 1 - step / gamma, 1)
        kept = jnp.where(is_convex & (sizes < gamma * tau), firm, sizes)
        # A longer step has its minimisers at 0 and at the size itself, and the lower one wins.
        threshold = tau * jnp.where(is_convex, step, jnp.sqrt(gamma * step))
        return jnp.where(is_pinned(sizes, threshold), 0, kept)


@pytree
class SCAD(Concave):
    """See `scad`."""

    least_gamma = 1.0

    def terms(self, sizes: Array) -> Array:
        capped = jnp.minimum(sizes, self.gamma * self.tau)
        return self.tau * capped - jnp.maximum(capped - self.tau, 0) ** 2 / (2 * (self.gamma - 1))

    def slopes(self, sizes: Array) -> Array:
        falling = (self.gamma * self.tau - sizes) / (self.gamma - 1)
        return jnp.where(sizes <= self.tau, self.tau, jnp.where(falling > 0, falling, 0))

    def shrink(self, sizes: Array, step: Array) -> Array:
        tau, gamma = self.tau, self.gamma
        soft = jnp.where(is_pinned(sizes, step * tau), 0, sizes - step * tau)
        is_convex = step < gamma - 1
        bend = jnp.where(is_convex, gamma - 1 - step, 1)
        middle = ((gamma - 1) * sizes - step * gamma * tau) / bend
        by_region = jnp.where(soft <= tau, soft, jnp.where(sizes < gamma * tau, middle, sizes))
        # A longer step is concave in the middle piece, so the best of the other two wins.
        low = jnp.minimum(soft, tau)
        high = jnp.maximum(sizes, gamma * tau)
        low_cost, high_cost = (step * self.terms(r) + (r - sizes) ** 2 / 2 for r in (low, high))
        return jnp.where(is_convex, by_region, jnp.where(low_cost <= high_cost, low, high))


def mcp(tau: Any = 1.0, gamma: Any = 3.0) -> Function:
    """The minimax concave penalty: `τ|x| − x²/(2γ)` for each entry up to `γτ`, and `γτ²/2` beyond.

    It is not convex, so `SOLVED` means a stationary point, which may depend on the start. It can
    be the `g` of `solve(f, g, x0)`, or take the place of a regression's `tau`.

    Args:
        tau: `τ ≥ 0`: a number, an array that broadcasts to the point, or a tree like the point.
        gamma: `γ > 0`, in any of those forms. As it grows, the penalty tends to `l1`.
    """
    return MCP(parameter(tau, "tau"), parameter(gamma, "gamma"))


def scad(tau: Any = 1.0, gamma: Any = 3.7) -> Function:
    """The smoothly clipped absolute deviation: `τ|x|` for each entry up to `τ`, from where the
    slope falls steadily, to 0 at `γτ`.

    It needs `γ > 1`. All else is as for `mcp`.
    """
    return SCAD(parameter(tau, "tau"), parameter(gamma, "gamma"))
