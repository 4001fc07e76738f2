"""Directions from the last few pairs `s = Δx`, `y = Δr`, where `r = x − T(x)`."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from osop_jax._arrays import divide, epsilon
from osop_jax._pytree import pytree


@pytree
class Secants:
    """Pairs in rows, the newest last. Only the last `count` are in use."""

    s: Array
    y: Array
    count: Array

    @classmethod
    def empty(cls, size: int, like: Array) -> Self:
        zeros = jnp.zeros((size, like.size), like.dtype)
        return cls(zeros, zeros, jnp.int32(0))

    @property
    def used(self) -> Array:
        return jnp.arange(len(self.s)) >= len(self.s) - self.count

    def cleared(self) -> Self:
        return dataclasses.replace(self, count=jnp.zeros_like(self.count))

    def push(self, s: Array, y: Array, condition: Array) -> Self:
        def shift(rows: Array, row: Array) -> Array:
            return jnp.where(condition, jnp.concatenate([rows[1:], row[None]]), rows)

        count = jnp.minimum(self.count + condition, len(self.s))
        return type(self)(shift(self.s, s), shift(self.y, y), count)


def lbfgs_direction(pairs: Secants, r: Array, free: Any = True, seed: Any = 1) -> Array:
    """The L-BFGS estimate of `(I − M)⁻¹ r` on the free entries, and `r` on the others.

    The pairs are restricted to the free entries, and skipped if that leaves them no positive
    curvature. The product starts from the diagonal `seed`, sized by the newest pair. This is the
    two-loop recursion in matrix form, each loop being one triangular solve.
    """
    s, y = jnp.where(free, pairs.s, 0), jnp.where(free, pairs.y, 0)
    products = s @ y.T
    curvatures, stretches = jnp.diag(products), jnp.sum(seed * y * y, axis=1)
    good = pairs.used & (curvatures > epsilon(r) * jnp.sum(s * s, axis=1)) & (stretches > 0)
    newest = jnp.arange(len(s)) == jnp.max(jnp.where(good, jnp.arange(len(s)), -1))
    size = divide(jnp.sum(newest * curvatures), jnp.sum(newest * stretches), 1 / seed)

    upper = jnp.where(good[:, None] & good, products, jnp.eye(len(s), dtype=r.dtype))
    alpha = solve_triangular(upper, good * (s @ r))
    middle = size * seed * (r - alpha @ y)
    correction = solve_triangular(upper, good * (curvatures * alpha - y @ middle), trans=1)
    return jnp.where(free, middle + correction @ s, r)


def anderson_direction(pairs: Secants, r: Array, regularization: Any) -> Array:
    """The step of type-II Anderson acceleration, with a slight ridge on its least squares."""
    gram = pairs.y @ pairs.y.T
    usable = pairs.used & (jnp.diag(gram) > 0)
    scale = usable / jnp.sqrt(jnp.where(usable, jnp.diag(gram), 1))
    ridge = jnp.where(usable, regularization + 10 * epsilon(r), 1).astype(r.dtype)
    factor = jnp.linalg.cholesky(scale[:, None] * gram * scale + jnp.diag(ridge))
    weights = scale * cho_solve((factor, True), scale * (pairs.y @ r))
    return r + weights @ (pairs.s - pairs.y)
