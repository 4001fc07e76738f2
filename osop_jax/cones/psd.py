"""The cone of positive semidefinite matrices. It is its own dual.

A matrix is stored as its lower triangle by columns, with the entries off the diagonal times √2, so
that the vectors have the inner product of the matrices.

Newton's steps use Nesterov and Todd's scaling. See M. J. Todd, K. C. Toh and R. H. Tütüncü, "On the
Nesterov-Todd direction in semidefinite programming", SIAM Journal on Optimization, 1998.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.cones.base import (
    Batch,
    Group,
    Linear,
    Move,
    Padding,
    ScaledPair,
    moved,
    root_stiffness,
    similar_sizes,
)
from osop_jax.core.arrays import as_array, divide, float_dtype
from osop_jax.functions.decompositions import onto_semidefinite, rounding_of, scaled_eigh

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
        self.orders = []
        rows = []
        for members in similar_sizes(sizes, degree=3):
            order = sizes[members, None, None]
            i, j = np.indices((order.max(), order.max()), sparse=True)
            held = np.maximum(i, j) < order
            batch = np.where(held, starts[members, None, None] + row_of(i, j, order), -1)
            self.weights[batch[held & (i == j)]] = 1
            self.orders.append(sizes[members])
            rows.append(batch)
        self.padding = Padding(rows)

    def nearest(self, v: Array, dual: bool) -> Array:
        weights = self.weights.astype(v.dtype)
        return weights * self.padding.map(onto_semidefinite, v / weights)

    def linearize(self, v: Array) -> Linear:
        weights = self.weights.astype(v.dtype)
        jacobian = self.padding.linearize(_linearize, lax.stop_gradient(v) / weights)
        return lambda direction: weights * jacobian(direction / weights)

    def tangent(self, v: Array, direction: Array) -> Array:
        weights = self.weights.astype(v.dtype)
        return weights * self.padding.map(_tangent, v / weights, direction / weights)

    def batches(self, first: int) -> list[Batch]:
        batches: list[Batch] = []
        for rows, orders in zip(self.padding.rows, self.orders, strict=True):
            i, j = np.triu_indices(orders.max())
            batches.append(SemidefiniteBatch(moved(rows[:, i, j], first), orders))
        return batches


def _slopes(values: Array) -> Array:
    """The divided differences of `max(λ, 0)`. Written with sums, they have no gap to divide by."""
    # An eigenvalue within rounding of zero counts as zero, as in the projection's own derivative.
    positive = jnp.where(values > rounding_of(values, values.shape[1:]), values, 0)
    return divide(_pair_sums(positive), _pair_sums(positive - jnp.minimum(values, 0)))


def _linearize(X: Array) -> Linear:
    """In the basis of eigenvectors, it scales each entry by its slope."""
    _, values, U = scaled_eigh(X)
    slopes = _slopes(values)
    return lambda D: U @ (slopes * (U.mT @ D @ U)) @ U.mT


def _tangent(X: Array, D: Array) -> Array:
    return jax.jvp(onto_semidefinite, (X,), (D,))[1]


class Congruence(NamedTuple):
    """The `Root` that takes a matrix `V` to `GᵀVG`, entry by entry times `factors` if given."""

    G: Array
    factors: Array | None = None

    def apply(self, V: Array) -> Array:
        return to_vector(self._weighted(self.G.mT @ to_matrix(V) @ self.G))

    def transposed(self, V: Array) -> Array:
        return to_vector(self.G @ self._weighted(to_matrix(V)) @ self.G.mT)

    def stiffness(self, V: Array) -> Array:
        """`TᵀT v`, in half of the products if there are no factors."""
        if self.factors is not None:
            return self.transposed(self.apply(V))
        W = self.G @ self.G.mT
        return to_vector(W @ to_matrix(V) @ W)

    def _weighted(self, X: Array) -> Array:
        return X if self.factors is None else self.factors * X


def _diagonal(values: Array) -> Array:
    return values[:, :, None] * jnp.eye(values.shape[1], dtype=values.dtype)


def _pair_sums(values: Array) -> Array:
    return values[:, :, None] + values[:, None, :]


def _cholesky(X: Array) -> Array:
    return lax.linalg.cholesky(X, symmetrize_input=False)


class SemidefiniteBatch(Batch):
    """Matrices of the given orders, with the barrier `−log det Y`."""

    def __init__(self, rows: np.ndarray, orders: np.ndarray) -> None:
        self.rows = rows
        self.degree = int(orders.sum())
        self.order = int(orders.max())
        self.is_padding = np.arange(self.order) >= orders[:, None]

    def centre(self) -> np.ndarray:
        i, j = np.triu_indices(self.order)
        return ((i == j) & (self.rows >= 0)).astype(float)

    def _filled(self, V: Array, value: Array | float) -> Array:
        """The matrices, with a value on the diagonal of their padding."""
        return to_matrix(V) + value * _diagonal(jnp.asarray(self.is_padding, V.dtype))

    def shadow(self, Y: Array) -> Array:
        return to_vector(jnp.linalg.inv(self._filled(Y, 1)))

    def scale(self, S: Array, Y: Array) -> ScaledPair:
        L = _cholesky(self._filled(Y, 1))
        # The padding's eigenvalues are −1, and so come first. `G` drops their vectors.
        squares, U = jnp.linalg.eigh(L.mT @ self._filled(S, -1) @ L)
        dropped = self.is_padding[:, ::-1]
        values = jnp.where(dropped, 0, jnp.sqrt(squares))
        inverse = jnp.where(dropped, 0, 1 / values)
        root = Congruence((L @ U) * jnp.sqrt(inverse)[:, None, :])
        return ScaledPair(root, to_vector(_diagonal(values)), to_vector(_diagonal(inverse)), values)

    def follow(self, at: ScaledPair, move: Move) -> tuple[Array, Array]:
        dS = at.root.G.mT @ to_matrix(move.s) @ at.root.G
        dY = to_matrix(move.scaled_y)
        whiten = divide(1, jnp.sqrt(at.kept))
        both = jnp.stack([dS, dY]) * whiten[:, :, None] * whiten[:, None, :]
        rate = jnp.maximum(-jnp.min(jnp.linalg.eigvalsh(both, symmetrize_input=False)), 0)
        # `to_vector` takes the symmetric part, which makes this a Jordan product.
        return rate, to_vector(divide(2 * dS @ dY, _pair_sums(at.kept)))

    def linearize(self, V: Array, softness: float) -> Congruence:
        values, U = jnp.linalg.eigh(to_matrix(V), symmetrize_input=False)
        return Congruence(U, root_stiffness(_slopes(values), softness))

    def is_strict(self, S: Array, Y: Array, margin: Array) -> Array:
        shifted = self._filled(S + Y, 2 * margin + 1) - margin * jnp.eye(self.order, dtype=S.dtype)
        return jnp.isfinite(_cholesky(shifted)[:, -1, -1])
