"""The extrapolation and restart of Fast-ADMM."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.backend.pytree import ByValue, pytree
from osop_jax.splittings.admm.base import Pair, Point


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
        return Inertia(
            point.pair, jnp.ones_like(point.gamma), jnp.full_like(point.gamma, unbounded)
        )

    def extrapolate(self, inertia: Inertia, start: Point, new: Point) -> tuple[Pair, Inertia]:
        """The next input pair, after the step from the extrapolated pair `start` to `new`."""
        gamma, alpha = start.gamma, inertia.alpha
        measure = jnp.sum((new.nu - start.nu) ** 2 / gamma + gamma * (new.Bz - start.Bz) ** 2)
        falls = measure < self.threshold * inertia.measure
        next_alpha = jnp.where(falls, (1 + jnp.sqrt(1 + 4 * alpha**2)) / 2, 1)
        weight = jnp.where(falls, (alpha - 1) / next_alpha, -1)
        pair = jax.tree.map(lambda a, b: a + weight * (a - b), new.pair, inertia.previous)
        measure = jnp.where(falls, measure, inertia.measure / self.threshold)
        return pair, Inertia(new.pair, next_alpha, measure.astype(gamma.dtype))
