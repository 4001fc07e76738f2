"""The cone of positive semidefinite matrices. It is its own dual.

A matrix is stored as its lower triangle by columns, with the entries off the diagonal times √2, so
that the vectors have the inner product of the matrices.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.cones.base import Group, Linear, unit_for
from osop_jax.cones.padding import Padding, similar_sizes
from osop_jax.core.arrays import as_array, divide, epsilon, float_dtype
from osop_jax.functions import psd_cone

__all__ = ["to_matrix", "to_vector"]

MAX_PSD_ORDER = 4000
"""The largest order of a PSD block. At this order each iteration takes many seconds."""


def length_of(order: Any) -> Any:
    """How many rows a block of this order fills."""
    return order * (order + 1) // 2


def row_of(i: Any, j: Any, order: Any) -> Any:
    """The row, within its block, that holds the entries `(i, j)` and `(j, i)`."""
    column = np.minimum(i, j)
    return column * order - length_of(column) + np.maximum(i, j)


def weight_of(i: Any, j: Any) -> np.ndarray:
    """The factor from the entry `(i, j)` to its row."""
    return np.where(i == j, 1.0, math.sqrt(2))


def to_vector(matrix: Any) -> Array:
    """The rows of a PSD block that hold a matrix's symmetric part. Leading axes are a batch."""
    X = jnp.asarray(as_array(matrix, "matrix", float_dtype(matrix)))
    if X.ndim < 2 or X.shape[-1] != X.shape[-2]:
        raise ValueError(f"`matrix` must be square, but has shape {X.shape}.")
    i, j = np.triu_indices(X.shape[-1])
    symmetric = X[..., i, j] / 2 + X[..., j, i] / 2
    return symmetric * jnp.broadcast_to(weight_of(i, j).astype(X.dtype), symmetric.shape)


def to_matrix(vector: Any) -> Array:
    """The symmetric matrix that the rows of a PSD block hold. Leading axes are a batch."""
    v = jnp.asarray(as_array(vector, "vector", float_dtype(vector)))
    order = math.isqrt(2 * v.shape[-1]) if v.ndim else 0
    if v.ndim == 0 or length_of(order) != v.shape[-1]:
        raise ValueError(
            f"`vector` must have n(n + 1)/2 entries for a matrix of order n, but has shape "
            f"{v.shape}. Pass the rows of one PSD block."
        )
    i, j = np.indices((order, order))
    X = v[..., row_of(i, j, order)]
    return X / jnp.broadcast_to(weight_of(i, j).astype(v.dtype), X.shape)


class Semidefinite(Group):
    """PSD cones of any orders. A border of zeros stays zero, and changes nothing within it."""

    def __init__(self, orders: Sequence[int]) -> None:
        sizes = np.array(orders)
        self.lengths = length_of(sizes)
        starts = np.cumsum(self.lengths) - self.lengths
        self.weights = np.full(self.lengths.sum(), math.sqrt(2))
        rows = []
        for members in similar_sizes(sizes, degree=3):
            order = sizes[members, None, None]
            i, j = np.indices((order.max(), order.max()), sparse=True)
            held = np.maximum(i, j) < order
            batch = np.where(held, starts[members, None, None] + row_of(i, j, order), -1)
            self.weights[batch[held & (i == j)]] = 1
            rows.append(batch)
        self.padding = Padding(rows)

    def nearest(self, v: Array, dual: bool) -> Array:
        weights = self.weights.astype(v.dtype)
        return weights * self.padding.map(_project, v / weights)

    def linearize(self, v: Array) -> Linear:
        weights = self.weights.astype(v.dtype)
        jacobian = self.padding.linearize(_linearize, lax.stop_gradient(v) / weights)
        return lambda direction: weights * jacobian(direction / weights)

    def tangent(self, v: Array, direction: Array) -> Array:
        weights = self.weights.astype(v.dtype)
        return weights * self.padding.map(jax.vmap(_tangent), v / weights, direction / weights)


def _decompose(X: Array) -> tuple[Array, Array, Array]:
    """Each matrix's largest entry, its eigenvalues in that unit, and its eigenvectors."""
    # A maximum need not pass a NaN on, so it is made infinite first.
    sizes = jnp.where(jnp.isnan(X), jnp.inf, jnp.abs(X))
    unit = unit_for(jnp.max(sizes, axis=(1, 2), keepdims=True))
    # LAPACK is given finite numbers only, and the unit carries any NaN to the result.
    scaled = jnp.where(jnp.isnan(unit), 0, X * (1 / unit))
    values, U = jnp.linalg.eigh(scaled, symmetrize_input=False)
    return unit, values, U


def _project(X: Array) -> Array:
    unit, values, U = _decompose(X)
    return unit * ((U * jnp.maximum(values, 0)[:, None, :]) @ U.mT)


def _linearize(X: Array) -> Linear:
    """In the basis of eigenvectors, it scales each entry by a divided difference of `max(λ, 0)`."""
    _, values, U = _decompose(X)
    # An eigenvalue within rounding of zero counts as zero, by the rule of `psd_cone`.
    largest = jnp.max(jnp.abs(values), axis=1, keepdims=True)
    rounding = 4 * X.shape[1] ** 0.5 * epsilon(X) * largest
    positive = jnp.where(values > rounding, values, 0)
    magnitude = positive - jnp.minimum(values, 0)
    # Written with sums, the divided difference has no gap to divide by.
    factors = divide(
        positive[:, :, None] + positive[:, None, :], magnitude[:, :, None] + magnitude[:, None, :]
    )
    return lambda D: U @ (factors * (U.mT @ D @ U)) @ U.mT


def _tangent(X: Array, D: Array) -> Array:
    """The derivative of `psd_cone`'s prox, which holds at every order where eigenvalues repeat."""
    return jax.jvp(lambda Y: psd_cone().prox(Y, 1.0), (X,), (D,))[1]
