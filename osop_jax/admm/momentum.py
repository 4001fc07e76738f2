"""The extrapolation and restart of Fast-ADMM."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.admm.splitting import Pair, Point
from osop_jax.backend.tracing.pytree import ByValue, pytree
from osop_jax.composite.nesterov import next_t


@pytree
class Inertia:
    """The paper's `(zᵏ, νᵏ)`, `αₖ` and `Eᵏ`."""

    previous: Pair
    alpha: Array
    measure: Array


@pytree
class Momentum(ByValue):
    """Nesterov's momentum, restarted unless the measure `E` falls by the factor `threshold`."""

    threshold: Any

    def init(self, point: Point) -> Inertia:
        # Large rather than infinite, so that derivatives in the threshold are not NaN.
        unbounded = jnp.finfo(point.gamma.dtype).max ** 0.75
        measure = jnp.full_like(point.gamma, unbounded)
        return Inertia(point.pair, jnp.ones_like(point.gamma), measure)

    def extrapolate(self, inertia: Inertia, start: Point, new: Point) -> tuple[Pair, Inertia]:
        """The next input pair, after the step from the extrapolated pair `start` to `new`."""
        gamma = start.gamma
        alpha = inertia.alpha
        multiplier_move = (new.nu - start.nu) ** 2 / gamma
        block_move = gamma * (new.Bz - start.Bz) ** 2
        measure = jnp.sum(multiplier_move + block_move)
        falls = measure < self.threshold * inertia.measure
        next_alpha = jnp.where(falls, next_t(alpha), 1)
        # A restart goes back to the previous pair, which is the weight −1.
        weight = jnp.where(falls, (alpha - 1) / next_alpha, -1)

        def ahead(now: Array, before: Array) -> Array:
            return now + weight * (now - before)

        pair = jax.tree.map(ahead, new.pair, inertia.previous)
        measure = jnp.where(falls, measure, inertia.measure / self.threshold)
        return pair, Inertia(new.pair, next_alpha, measure.astype(gamma.dtype))
