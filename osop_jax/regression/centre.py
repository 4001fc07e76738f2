"""An intercept, fitted as the last coefficient beside columns that are centred."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core.arrays import epsilon
from osop_jax.linalg import Operator
from osop_jax.linalg.anchors import anchored, anchors
from osop_jax.linalg.gram import WithIntercept
from osop_jax.regression.objective import FLOAT32_ACCEPTABLE, Objective


@pytree
class Centre:
    """The columns' means, in two parts.

    Attributes:
        shift: The part that is taken out after each product.
        anchor: The part that is taken out of the entries, if any is.
        anchored: The matrix less `anchor`, if it is kept.
    """

    shift: Array
    anchor: Array | None = None
    anchored: Operator | None = None

    @classmethod
    def of(cls, A: Operator, weights: Array | None, anchor_columns: bool) -> Self:
        weights = jnp.ones(A.shape[0], A.dtype) if weights is None else weights
        if not anchor_columns:
            return cls(A.rmv(weights) / jnp.sum(weights))
        anchor = anchors(A)
        A = anchored(A, anchor)
        return cls(A.rmv(weights) / jnp.sum(weights), anchor, A)

    @property
    def means(self) -> Array:
        return self.shift if self.anchor is None else self.anchor + self.shift

    def columns(self, A: Operator) -> WithIntercept:
        """The centred columns of `A`, and then a column of ones."""
        if self.anchored is not None:
            return WithIntercept(self.anchored, self.shift)
        return WithIntercept(A if self.anchor is None else anchored(A, self.anchor), self.shift)


def join(x: Array, intercept: Any, centre: Centre | None) -> Array:
    """The coefficients, and then any intercept of the centred columns."""
    return jnp.asarray(x) if centre is None else jnp.append(x, intercept + centre.means @ x)


def split(w: Array, centre: Centre | None) -> tuple[Array, Array]:
    """The inverse of `join`."""
    if centre is None:
        return w, jnp.zeros((), w.dtype)
    return w[:-1], w[-1] - centre.means @ w[:-1]


def intercept_is_lost(objective: Objective, centre: Centre, x: Array, value: Array) -> Array:
    """Whether the intercept has to cancel so much of `Ax` that its rounding spoils the fit."""
    loss = objective.loss
    rounding = epsilon(x) / 2 * jnp.linalg.norm(centre.means * x)
    cost = loss.max_curvature * jnp.sum(loss.weights) * rounding**2 / 2
    return cost > FLOAT32_ACCEPTABLE * objective.floored(value)
