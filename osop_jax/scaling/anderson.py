"""Type-II Anderson acceleration of `x ← T(x)`: mix past steps so that their residuals cancel.

`init` and `update` make the accelerator, for a map that does not expand the norm of its residual:

    state = anderson.init(x, depth=10)
    for _ in range(iterations):
        image = T(state.trial)
        state = anderson.update(state, image, image - state.trial)
    x = state.image

`direction` is the same mixture for a line search, which has its own pairs and its own safeguard.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from osop_jax.backend.tracing.pytree import select
from osop_jax.core.arrays import epsilon
from osop_jax.scaling.secants import Secants

# A ridge of this many ε outweighs the rounding in a Gram matrix, so that Cholesky succeeds.
_RIDGE_ROUNDINGS = 10
# In float64 that is too little to keep the weights of nearly parallel differences small.
_LEAST_RIDGE = 1e-10
# Differences far smaller than the residual would be given huge weights. This ridge damps them.
_RESIDUAL_RIDGE = 1e-8


class AndersonMemory(NamedTuple):
    """Differences of the residual and of the image, with the Gram matrix of the former."""

    residuals: Array
    images: Array
    gram: Array
    valid: Array

    @classmethod
    def empty(cls, depth: int, like: Array) -> "AndersonMemory":
        rows = jnp.zeros((depth, like.size), like.dtype)
        gram = jnp.zeros((depth, depth), like.dtype)
        return cls(rows, rows, gram, jnp.zeros(depth, bool))

    def push(self, slot: Array, residual: Array, image: Array, keep: Array) -> "AndersonMemory":
        """Store one pair of differences, or forget them all unless `keep`."""
        residuals = self.residuals.at[slot].set(residual)
        images = self.images.at[slot].set(image)
        # Only one row and one column change. The whole product would dominate an iteration.
        products = residuals @ residual
        here = jnp.arange(len(self.valid)) == slot
        gram = jnp.where(here[:, None], products, self.gram)
        gram = jnp.where(here, products[:, None], gram)
        return AndersonMemory(residuals, images, gram, (self.valid | here) & keep)

    def correction(self, residual: Array) -> Array:
        """What to subtract from the image. It is 0 if the memory is empty."""
        share = max(_LEAST_RIDGE, _RIDGE_ROUNDINGS * epsilon(residual))
        trace = jnp.sum(jnp.where(self.valid, jnp.diag(self.gram), 0))
        # The floor keeps the matrix definite when the memory is empty and the residual is 0.
        floor = jnp.finfo(residual.dtype).tiny ** 0.5
        ridge = share * trace + floor + _RESIDUAL_RIDGE * (residual @ residual)
        return _least_squares(self.gram, self.residuals @ residual, self.valid, ridge) @ self.images


class AndersonState(NamedTuple):
    """Where to evaluate `T` next, and the last evaluation that the safeguard accepted.

    Attributes:
        image, residual, aux: What `update` was given at that evaluation.
        extrapolated: Whether `trial` may differ from `image`.
        age: The updates since `init` or `restart`.
    """

    trial: Array
    image: Array
    residual: Array | None
    aux: Any
    extrapolated: Array
    age: Array
    memory: AndersonMemory | None


def init(start: Array, depth: int, aux: Any = None) -> AndersonState:
    """The state at a vector, with room for `depth` pairs. With 0 it is the plain iteration.

    `aux` is a tree like the one that each `update` gets.
    """
    residual = jnp.zeros_like(start) if depth else None
    memory = AndersonMemory.empty(depth, start) if depth else None
    return AndersonState(start, start, residual, aux, jnp.bool_(False), jnp.int32(0), memory)


def restart(state: AndersonState, start: Array) -> AndersonState:
    """Go on from another vector, or with another map. The next `update` forgets the past."""
    return state._replace(trial=start, extrapolated=jnp.bool_(False), age=jnp.int32(0))


def update(state: AndersonState, image: Array, residual: Array, aux: Any = None) -> AndersonState:
    """Take in the evaluation at `state.trial`, and choose the next trial.

    The safeguard undoes an extrapolation whose residual grew or is NaN. The memory is then cleared,
    and the next trial is the last accepted image.

    Args:
        image: `T(trial)`.
        residual: A fixed multiple of `image − trial`, weighted so that `T` does not expand it.
        aux: Whatever else the evaluation found. It is accepted or undone with the image.
    """
    age = state.age + 1
    if state.memory is None or state.residual is None:
        return state._replace(trial=image, image=image, aux=aux, age=age)

    shrinks = residual @ residual <= state.residual @ state.residual
    rejected = state.extrapolated & ~shrinks
    # The first evaluation has no predecessor to take differences with.
    has_pair = ~rejected & (state.age > 0)
    # A NaN must not enter the memory, where even the weight 0 would pass it on.
    residual_change = jnp.where(has_pair, residual - state.residual, 0)
    image_change = jnp.where(has_pair, image - state.image, 0)
    slot = lax.rem(state.age, jnp.int32(len(state.memory.valid)))
    memory = state.memory.push(slot, residual_change, image_change, has_pair)

    last = state.image, state.residual, state.aux
    image, residual, aux = select(rejected, last, (image, residual, aux))
    trial = image - memory.correction(residual)
    return AndersonState(trial, image, residual, aux, has_pair, age, memory)


def direction(pairs: Secants, r: Array, regularization: Any) -> Array:
    """What to subtract from `x`, where `r = x − T(x)`.

    `regularization` is the ridge on the least squares, for columns of length 1.
    """
    gram = pairs.y @ pairs.y.T
    squares = jnp.diag(gram)
    ridge = (regularization + _RIDGE_ROUNDINGS * epsilon(r)) * squares
    weights = _least_squares(gram, pairs.y @ r, pairs.used & (squares > 0), ridge.astype(r.dtype))
    return r + weights @ (pairs.s - pairs.y)


def _least_squares(gram: Array, overlaps: Array, valid: Array, ridge: Array) -> Array:
    """The `w` that minimises `‖Yw − r‖² + Σ ridgeᵢwᵢ²`, given `YᵀY` and `Yᵀr`.

    It is 0 on the columns that are not `valid`, and wherever the factorisation fails.
    """
    gram = jnp.where(valid & valid[:, None], gram, 0)
    regularised = gram + jnp.where(valid, ridge, 1) * jnp.eye(len(gram), dtype=gram.dtype)
    factor = lax.linalg.cholesky(regularised, symmetrize_input=False)
    weights = cho_solve((factor, True), jnp.where(valid, overlaps, 0))
    return jnp.where(jnp.isfinite(weights), weights, 0)
