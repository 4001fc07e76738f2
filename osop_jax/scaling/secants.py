"""Directions from the last few pairs `s = Δx`, `y = Δr`, where `r = x − T(x)`."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from osop_jax.backend.cpu.kernel import entry, with_entry
from osop_jax.backend.platform import on_cpu
from osop_jax.backend.tracing.pytree import pytree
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
        size = len(self.s)
        ages = jnp.arange(size, dtype=jnp.int32)
        return (self.count - 1 - ages) % size

    def cleared(self) -> Self:
        return dataclasses.replace(self, count=jnp.zeros_like(self.count))

    def push(self, s: Array, y: Array, condition: Array) -> Self:
        """Overwrite the oldest pair, if the condition holds."""
        slot = self.count % len(self.s)

        def put(rows: Array, row: Array) -> Array:
            # Choosing between two rows costs less than choosing between two whole memories.
            row = jnp.where(condition, row, entry(rows, slot))
            return with_entry(rows, slot, row)

        return type(self)(put(self.s, s), put(self.y, y), self.count + condition)


def lbfgs_direction(pairs: Secants, r: Array, free: Any = True, seed: Any = 1) -> Array:
    """The L-BFGS estimate of `(I − M)⁻¹ r` on the free entries, and `r` on the others.

    The pairs are restricted to the free entries, and skipped if that leaves them no positive
    curvature. The two-loop recursion starts from the diagonal `seed`, sized by the newest pair.
    """
    mask = jnp.broadcast_to(free, r.shape).astype(r.dtype)
    s = pairs.s
    y = pairs.y
    curvatures = (s * y) @ mask
    # A curvature within rounding of 0 would give its pair a huge weight.
    rounding = epsilon(r) * ((s * s) @ mask)
    good = pairs.used & (curvatures > rounding)
    rho = divide(1, jnp.where(good, curvatures, 0))
    recursion = _by_two_loops if on_cpu() else _by_triangular_solves
    return jnp.where(free, recursion(pairs, good, rho, mask, seed, r), r)


def _by_two_loops(
    pairs: Secants, good: Array, rho: Array, mask: Array, seed: Any, r: Array
) -> Array:
    s = pairs.s
    y = pairs.y

    def first_loop(carry: tuple[Array, Array], slot: Array) -> tuple[Any, Array]:
        d, newest = carry
        alpha = entry(rho, slot) * (entry(s, slot) @ d)
        d = d - alpha * mask * entry(y, slot)
        # The same pass finds the newest good pair.
        newest = jnp.where(entry(good, newest), newest, slot)
        return (d, newest), alpha

    def second_loop(d: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        slot, alpha = row
        beta = entry(rho, slot) * (entry(y, slot) @ d)
        return d + (alpha - beta) * mask * entry(s, slot), None

    slots = pairs.newest_first
    (d, newest), alphas = lax.scan(first_loop, (mask * r, slots[0]), slots)
    d = _seeded(d, entry(rho, newest), entry(y, newest), mask, seed)
    return lax.scan(second_loop, d, (slots, alphas), reverse=True)[0]


def _by_triangular_solves(
    pairs: Secants, good: Array, rho: Array, mask: Array, seed: Any, r: Array
) -> Array:
    """The same in a few large products, where the loops would launch several kernels for each pair.

    Each loop is a substitution with the products `sᵢᵀyⱼ` of a pair `i` and a newer pair `j`.
    """
    s = pairs.s
    y = pairs.y
    # This order is its own inverse.
    slots = pairs.newest_first
    products = ((s * mask) @ y.T)[slots][:, slots]

    def substitute(matrix: Array, b: Array, lower: bool) -> Array:
        weighted = rho[slots, None] * matrix
        return solve_triangular(weighted, b[slots], lower=lower, unit_diagonal=True)[slots]

    d = mask * r
    alphas = substitute(products, rho * (s @ d), lower=True)
    newest = slots[jnp.argmax(good[slots])]
    d = _seeded(d - mask * (alphas @ y), rho[newest], y[newest], mask, seed)
    return d + mask * (substitute(products.T, alphas - rho * (y @ d), lower=False) @ s)


def _seeded(d: Array, rho: Array, y: Array, mask: Array, seed: Any) -> Array:
    """`d` times the seed, which the newest good pair sizes. Without one, `rho` is 0."""
    # The usual scaling yᵀy / sᵀy, in the metric of the seed.
    curvature = rho * (y**2 @ (seed * mask))
    return divide(seed * d, curvature, d)
