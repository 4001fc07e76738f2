"""Directions from the last few pairs `s = Δx`, `y = Δr`, where `r = x − T(x)`."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from osop_jax.backend.kernel import entry, with_entry
from osop_jax.backend.pytree import pytree
from osop_jax.core.arrays import divide, epsilon


@pytree
class Secants:
    """Pairs in a ring of rows. `count` have been pushed since it was last cleared."""

    s: Array
    y: Array
    count: Array

    @classmethod
    def empty(cls, size: int, like: Array) -> Self:
        zeros = jnp.zeros((size, like.size), like.dtype)
        return cls(zeros, zeros, jnp.int32(0))

    @property
    def used(self) -> Array:
        return jnp.arange(len(self.s)) < self.count

    @property
    def newest_first(self) -> Array:
        return (self.count - 1 - jnp.arange(len(self.s), dtype=jnp.int32)) % len(self.s)

    def cleared(self) -> Self:
        return dataclasses.replace(self, count=jnp.zeros_like(self.count))

    def push(self, s: Array, y: Array, condition: Array) -> Self:
        slot = self.count % len(self.s)

        def put(rows: Array, row: Array) -> Array:
            return with_entry(rows, slot, jnp.where(condition, row, entry(rows, slot)))

        return type(self)(put(self.s, s), put(self.y, y), self.count + condition)


def lbfgs_direction(pairs: Secants, r: Array, free: Any = True, seed: Any = 1) -> Array:
    """The L-BFGS estimate of `(I − M)⁻¹ r` on the free entries, and `r` on the others.

    The pairs are restricted to the free entries, and skipped if that leaves them no positive
    curvature. The two-loop recursion starts from the diagonal `seed`, sized by the newest pair.
    """
    mask = jnp.broadcast_to(free, r.shape).astype(r.dtype)
    s, y = pairs.s, pairs.y
    curvatures = (s * y) @ mask
    good = pairs.used & (curvatures > epsilon(r) * ((s * s) @ mask))
    rho = divide(1, jnp.where(good, curvatures, 0))

    def older(carry: tuple[Array, Array], slot: Array) -> tuple[Any, Array]:
        d, newest = carry
        alpha = entry(rho, slot) * (entry(s, slot) @ d)
        newest = jnp.where(entry(good, newest), newest, slot)
        return (d - alpha * mask * entry(y, slot), newest), alpha

    def newer(d: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        slot, alpha = row
        return d + (alpha - entry(rho, slot) * (entry(y, slot) @ d)) * mask * entry(s, slot), None

    slots = pairs.newest_first
    (d, newest), alphas = lax.scan(older, (mask * r, slots[0]), slots)
    stretch = entry(rho, newest) * (entry(y, newest) ** 2 @ (seed * mask))
    d = divide(seed * d, stretch, d)
    return jnp.where(free, lax.scan(newer, d, (slots, alphas), reverse=True)[0], r)


def anderson_direction(pairs: Secants, r: Array, regularization: Any) -> Array:
    """The step of type-II Anderson acceleration, with a slight ridge on its least squares."""
    gram = pairs.y @ pairs.y.T
    usable = pairs.used & (jnp.diag(gram) > 0)
    scale = usable / jnp.sqrt(jnp.where(usable, jnp.diag(gram), 1))
    ridge = jnp.where(usable, regularization + 10 * epsilon(r), 1).astype(r.dtype)
    factor = jnp.linalg.cholesky(scale[:, None] * gram * scale + jnp.diag(ridge))
    weights = scale * cho_solve((factor, True), scale * (pairs.y @ r))
    return r + weights @ (pairs.s - pairs.y)
