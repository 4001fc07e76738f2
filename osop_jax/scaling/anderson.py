"""Type-II Anderson acceleration: mix past steps so that their residuals nearly cancel.

`anderson_direction` forms its Gram matrix afresh, from the pairs that a line search keeps.
`AndersonMemory` updates one row of it a step, for loops in which that product would dominate.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from osop_jax.core.arrays import epsilon
from osop_jax.scaling.secants import Secants

# A ridge of this many ε outweighs the rounding in a Gram matrix, so that Cholesky succeeds.
_RIDGE_ROUNDINGS = 10
# In float64 that is too little to keep the weights of nearly parallel differences small.
_LEAST_RIDGE = 1e-10
# Differences far smaller than the residual would be given huge weights. This ridge damps them.
_RESIDUAL_RIDGE = 1e-8


def anderson_direction(pairs: Secants, r: Array, regularization: Any) -> Array:
    """The accelerated step, with a slight ridge on a least squares whose columns have length 1."""
    gram = pairs.y @ pairs.y.T
    squares = jnp.diag(gram)
    usable = pairs.used & (squares > 0)
    scale = usable / jnp.sqrt(jnp.where(usable, squares, 1))
    ridge = regularization + _RIDGE_ROUNDINGS * epsilon(r)
    # An unused pair gets a row of the identity, and so the weight 0.
    ridge = jnp.where(usable, ridge, 1).astype(r.dtype)
    factor = jnp.linalg.cholesky(scale[:, None] * gram * scale + jnp.diag(ridge))
    overlaps = scale * (pairs.y @ r)
    weights = scale * cho_solve((factor, True), overlaps)
    return r + weights @ (pairs.s - pairs.y)


class AndersonMemory(NamedTuple):
    """Differences of the residual and of the plain step, with the Gram matrix of the former."""

    residuals: Array
    steps: Array
    gram: Array
    valid: Array

    @classmethod
    def empty(cls, depth: int, like: Array) -> "AndersonMemory":
        rows = jnp.zeros((depth, like.size), like.dtype)
        gram = jnp.zeros((depth, depth), like.dtype)
        return cls(rows, rows, gram, jnp.zeros(depth, bool))

    def push(self, slot: Array, residual: Array, step: Array, keep: Array) -> "AndersonMemory":
        """Store one pair of differences, or forget them all unless `keep`."""
        residuals = self.residuals.at[slot].set(residual)
        steps = self.steps.at[slot].set(step)
        products = residuals @ residual
        here = jnp.arange(len(self.valid)) == slot
        gram = jnp.where(here[:, None], products, self.gram)
        gram = jnp.where(here, products[:, None], gram)
        return AndersonMemory(residuals, steps, gram, (self.valid | here) & keep)

    def correction(self, residual: Array) -> Array:
        """What to subtract from the plain step. It is 0 if the least squares fails."""
        valid = self.valid
        gram = jnp.where(valid & valid[:, None], self.gram, 0)
        share = max(_LEAST_RIDGE, _RIDGE_ROUNDINGS * epsilon(residual))
        # The floor keeps the matrix definite when the memory is empty and the residual is 0.
        floor = jnp.finfo(residual.dtype).tiny ** 0.5
        ridge = share * jnp.trace(gram) + floor
        ridge = ridge + _RESIDUAL_RIDGE * (residual @ residual)
        regularised = gram + ridge * jnp.eye(len(gram), dtype=gram.dtype)
        factor = lax.linalg.cholesky(regularised, symmetrize_input=False)
        overlaps = jnp.where(valid, self.residuals @ residual, 0)
        weights = cho_solve((factor, True), overlaps)
        return jnp.where(jnp.isfinite(weights), weights, 0) @ self.steps
