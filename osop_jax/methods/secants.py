"""Directions from the last few pairs `s = Δx`, `y = Δr`, where `r = x − T(x)`."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from osop_jax._arrays import divide, epsilon
from osop_jax._pytree import pytree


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

    def cleared(self) -> Self:
        return dataclasses.replace(self, count=jnp.zeros_like(self.count))

    def push(self, s: Array, y: Array, condition: Array) -> Self:
        slot = self._slot(self.count)

        def put(rows: Array, row: Array) -> Array:
            row = jnp.where(condition, row, _row(rows, slot))
            return lax.dynamic_update_index_in_dim(rows, row, slot, 0, allow_negative_indices=False)

        return type(self)(put(self.s, s), put(self.y, y), self.count + condition)

    def pair(self, age: Array) -> tuple[Array, Array]:
        """The pair that was pushed `age` before the newest."""
        slot = self._slot(self.count - 1 - age + len(self.s))
        return _row(self.s, slot), _row(self.y, slot)

    def _slot(self, index: Array) -> Array:
        return lax.rem(index, jnp.full_like(index, len(self.s)))


def _row(rows: Array, slot: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, slot, keepdims=False, allow_negative_indices=False)


def lbfgs_direction(pairs: Secants, r: Array, free: Any = True, seed: Any = 1) -> Array:
    """The L-BFGS estimate of `(I − M)⁻¹ r` on the free entries, and `r` on the others.

    The pairs are restricted to the free entries, and skipped if that leaves them no positive
    curvature. The two-loop recursion starts from the diagonal `seed`, sized by the newest pair.
    """
    mask = jnp.broadcast_to(free, r.shape).astype(r.dtype)
    ages = jnp.arange(len(pairs.s), dtype=jnp.int32)

    def older(carry: tuple[Array, Array], age: Array) -> tuple[Any, Any]:
        (d, size), (s, y) = carry, pairs.pair(age)
        s, y = mask * s, mask * y
        curvature = s @ y
        good = (age < pairs.count) & (curvature > epsilon(r) * (s @ s))
        rho = divide(1, jnp.where(good, curvature, 0))
        size = jnp.where(good & (size == 0), divide(curvature, y @ (seed * y)), size)
        alpha = rho * (s @ d)
        return (d - alpha * y, size), (alpha, rho)

    def newer(d: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
        age, alpha, rho = row
        s, y = pairs.pair(age)
        return d + (alpha - rho * (y @ d)) * mask * s, None

    (d, size), weights = lax.scan(older, (mask * r, jnp.zeros_like(r, shape=())), ages)
    d = jnp.where(size > 0, size * seed, 1) * d
    return jnp.where(free, lax.scan(newer, d, (ages, *weights), reverse=True)[0], r)


def anderson_direction(pairs: Secants, r: Array, regularization: Any) -> Array:
    """The step of type-II Anderson acceleration, with a slight ridge on its least squares."""
    gram = pairs.y @ pairs.y.T
    usable = pairs.used & (jnp.diag(gram) > 0)
    scale = usable / jnp.sqrt(jnp.where(usable, jnp.diag(gram), 1))
    ridge = jnp.where(usable, regularization + 10 * epsilon(r), 1).astype(r.dtype)
    factor = jnp.linalg.cholesky(scale[:, None] * gram * scale + jnp.diag(ridge))
    weights = scale * cho_solve((factor, True), scale * (pairs.y @ r))
    return r + weights @ (pairs.s - pairs.y)
