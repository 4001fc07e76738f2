"""The blocks of coefficients whose norms a regression penalises: single ones, or groups.

Whatever belongs to a block, such as its norm or its τ, is repeated for each of its coefficients.
So one formula serves both kinds, and for single coefficients it is that of the ℓ1 norm.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.cpu.reductions import group_sums
from osop_jax.backend.platform import on_cpu
from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.core.arrays import divide, epsilon
from osop_jax.functions.base import Function
from osop_jax.functions.kinks import root
from osop_jax.linalg.gram import slots_of
from osop_jax.linalg.vectors import take
from osop_jax.regression.outputs import repeated

# Thresholds that span the range of float64 within one group take Newton's method about 30 steps.
_MOST_ROOT_STEPS = 50
# A GPU takes a fixed number, which is enough for thresholds that span four decades.
_FIXED_ROOT_STEPS = 10


@pytree
class Singles:
    """Each coefficient is a block."""

    width = 1

    def sums(self, v: Array) -> Array:
        """The sum over each block."""
        return v

    def norms(self, v: Array) -> Array:
        return jnp.abs(v)

    def directions(self, v: Array) -> Array:
        """Each block over its norm, or 0."""
        return jnp.sign(v)

    def lengths(self, v: Array) -> Array:
        """Terms that add up, over a block, to its norm."""
        return jnp.abs(v)

    def along(self, scales: Array, v: Array) -> Array:
        """The scale of each block in the direction of `v`, given that of each coefficient."""
        return scales

    def turned(self, w: Array, sign: Array) -> Array:
        """The directions of `w`, as a smooth function near a point whose directions are `sign`."""
        return sign

    def least_subgradient(self, w: Array, slope: Array, tau: Array) -> Array:
        """Of the penalty plus a smooth part with this slope. It is zero just at the minimum."""
        at_zero = slope - jnp.clip(slope, -tau, tau)
        return jnp.where(w == 0, at_zero, slope + jnp.sign(w) * tau)

    def among(self, indices: Array | None) -> Self:
        """The blocks of the coefficients at `indices`, which cover whole rows."""
        return self


class _Root(NamedTuple):
    norms: Array
    steps_left: Array


@pytree
class Grouped:
    """Blocks of whole rows, each of `width` coefficients. The methods are those of `Singles`.

    Attributes:
        ids: Each row's group, below `count`. With None, each row is a group.
    """

    ids: Array | None
    count: int = static()
    width: int = static()

    def sums(self, v: Array) -> Array:
        totals = v if self.width == 1 else jnp.sum(v.reshape(-1, self.width), axis=1)
        if self.ids is not None:
            totals = group_sums(totals, self.ids, self.count)
        return repeated(totals, self.width)

    def norms(self, v: Array) -> Array:
        return root(self.sums(v * v))

    def directions(self, v: Array) -> Array:
        return divide(v, self.norms(v))

    def lengths(self, v: Array) -> Array:
        return v * self.directions(v)

    def along(self, scales: Array, v: Array) -> Array:
        return self.norms(scales * self.directions(v))

    def turned(self, w: Array, sign: Array) -> Array:
        return self.directions(w)

    def least_subgradient(self, w: Array, slope: Array, tau: Array) -> Array:
        at_zero = self.directions(slope) * jnp.maximum(self.norms(slope) - tau, 0)
        return jnp.where(self.norms(w) == 0, at_zero, slope + self.directions(w) * tau)

    def among(self, indices: Array | None) -> "Grouped":
        if indices is None or self.ids is None:
            return self
        ids = take(self.ids, indices[:: self.width] // self.width)
        # A group is renamed after the place of one of its rows, so that a sum has few terms.
        return Grouped(take(slots_of(ids, self.count), ids), ids.size, self.width)

    def shrinkage(self, v: Array, thresholds: Array) -> Array:
        """The share of `v` that the minimiser of `‖x‖ + Σⱼ (xⱼ − vⱼ)² / (2·thresholdsⱼ)` loses.

        It is `threshold / (‖x‖ + threshold)`, which is exactly 1 in a group that goes to zero.
        Without `ids`, the thresholds of a group must be equal.
        """
        squares = self.sums(v * v)
        mean = divide(self.sums(v * v * thresholds), squares)
        # This is exact for equal thresholds, and else too low, by Jensen's inequality.
        norms = jnp.maximum(jnp.sqrt(squares) - mean, 0)
        if self.ids is not None:
            norms = self._secular_root(v, thresholds, norms)
        return divide(thresholds, norms + thresholds)

    def _secular_root(self, v: Array, thresholds: Array, norms: Array) -> Array:
        """The `r` at which `‖v / (r + thresholds)‖ = 1`, or 0 if it is at most 1 there.

        The reciprocal of that norm is concave in `r`, so Newton's steps on it rise to the root.
        """

        def improve(old: _Root) -> _Root:
            reciprocals = divide(1, old.norms + thresholds)
            terms = (v * reciprocals) ** 2
            total = self.sums(terms)
            rise = total * jnp.maximum(jnp.sqrt(total) - 1, 0)
            norms = old.norms + divide(rise, self.sums(terms * reciprocals))
            # The error after a step is the square of the one before it.
            is_far = jnp.any(total > 1 + epsilon(v) ** 0.5)
            return _Root(norms, jnp.where(is_far, old.steps_left - 1, 0))

        start = _Root(norms, jnp.int32(_MOST_ROOT_STEPS))
        if on_cpu():
            return lax.while_loop(lambda old: old.steps_left > 0, improve, start).norms
        return lax.fori_loop(0, _FIXED_ROOT_STEPS, lambda _, old: improve(old), start).norms


Blocks = Singles | Grouped


@pytree
class GroupPenalty(Function):
    """`d ↦ Σ tau‖scale·(origin + d)‖ + Σ l2·d²/2` over the groups, less its value at `d = 0`.

    A model has an `origin` and no ridge. The whole penalty has the origin 0 and the scale 1.
    """

    blocks: Grouped
    tau: Array
    origin: Array
    scale: Any = 1.0
    l2: Any = 0.0

    def __call__(self, x: Array) -> Array:
        old, move = self.scale * self.origin, self.scale * x
        # A difference of squares over a sum of norms is accurate however small the move is.
        both = self.blocks.norms(old) + self.blocks.norms(old + move)
        return jnp.sum(self.tau * divide(move * (2 * old + move), both) + self.l2 * x * x / 2)

    def prox(self, v: Array, gamma: Any) -> Array:
        v, steps = v / (1 + gamma * self.l2), gamma / (1 + gamma * self.l2)
        point = self.origin + v
        lost = self.blocks.shrinkage(self.scale * point, steps * self.tau * self.scale**2)
        return jnp.where(lost == 1, -self.origin, v - lost * point)

    def free(self, point: Array) -> Array:
        return (self.blocks.norms(self.origin + point) != 0) | (self.tau == 0)

    def confine(self, point: Array, target: Array) -> Array:
        """A group that would turn by a right angle or more stops at zero."""
        advance = self.blocks.sums(self.scale**2 * (self.origin + point) * (self.origin + target))
        return jnp.where((advance > 0) | (self.tau == 0), target, -self.origin)
