"""The max-norm with a step for each entry.

Its prox couples all entries, so they would share one weight. But only the few that reach the peak
hold a minimax fit, and ADMM crawls unless they can weigh more than the rest.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.platform import on_cpu
from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core.arrays import divide
from osop_jax.functions.base import Function
from osop_jax.functions.calculus import Scaled, Shifted
from osop_jax.functions.norms import LInf


@pytree
class _WeightedLInf(LInf):
    """`tau·‖x‖∞` on real vectors. Only `diagonal_prox` takes unequal steps."""

    def pool(self, values: Any, how: str) -> Any:
        return values

    def diagonal_prox(self, v: Any, steps: Any) -> Any:
        """`v` clipped at the level `t ≥ 0` where `Σᵢ (|vᵢ| − t)₊ / stepsᵢ = tau`."""
        # Relative to the longest step, so that no weight overflows and a step of 0 does no harm.
        longest = jnp.max(steps)
        weights = divide(longest, steps, 1)
        total = jnp.asarray(self.tau, v.dtype) * longest
        sizes = jnp.abs(v)
        find = _clipped_by_dropping if on_cpu() else _clipped_by_sorting
        clipped = find(*lax.stop_gradient((sizes, weights, total)))
        peak = jnp.maximum(_level(sizes, weights, total, clipped), 0)
        return jnp.where(clipped, jnp.sign(v) * peak, v)


def _level(sizes: Array, weights: Array, total: Array, clipped: Array) -> Array:
    kept = jnp.where(clipped, weights, 0)
    return (kept @ sizes - total) / jnp.sum(kept)


def _clipped_by_dropping(sizes: Array, weights: Array, total: Array) -> Array:
    """Michelot's iteration: drop the entries below the level, which then rises, until none is."""

    def drop(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        clipped, _ = carry
        # Rounding must not lift the level over the largest entry.
        level = jnp.minimum(_level(sizes, weights, total, clipped), jnp.max(sizes))
        below = clipped & (sizes < level)
        return clipped & ~below, jnp.any(below)

    first = jnp.ones(sizes.shape, bool), jnp.asarray(True)
    return lax.while_loop(lambda carry: carry[1], drop, first)[0]


def _clipped_by_sorting(sizes: Array, weights: Array, total: Array) -> Array:
    """With no loop: the level is the highest that any set of the largest entries gives."""
    order = jnp.argsort(-sizes)
    levels = (jnp.cumsum((weights * sizes)[order]) - total) / jnp.cumsum(weights[order])
    return sizes >= jnp.minimum(jnp.max(levels), jnp.max(sizes))


def with_free_steps(function: Function) -> Function:
    """The same function of a vector. If it is a max-norm, its entries may have unequal steps."""
    if isinstance(function, Scaled | Shifted):
        return replace(function, f=with_free_steps(function.f))
    return _WeightedLInf(function.tau) if type(function) is LInf else function
