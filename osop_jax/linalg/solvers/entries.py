"""What the solvers need to know of an operator's entries."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.backend.cpu.small_dense import diagonal_of
from osop_jax.backend.tracing.pytree import pytree
from osop_jax.linalg.bordered import Bordered, Padded
from osop_jax.linalg.operators import Dense, Operator
from osop_jax.linalg.sparse_operator import Sparse, add_at


@pytree
class _Wrapped(Operator):
    """An operator made from the products of another."""

    base: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.base.shape[1], self.base.shape[0]

    @property
    def dtype(self) -> np.dtype:
        return self.base.dtype


@pytree
class _Transposed(_Wrapped):
    def mv(self, x: Array) -> Array:
        return self.base.rmv(x)

    def rmv(self, y: Array) -> Array:
        return self.base.mv(y)


@pytree
class _Symmetric(_Wrapped):
    def mv(self, x: Array) -> Array:
        return (self.base.mv(x) + self.base.rmv(x)) / 2

    def rmv(self, y: Array) -> Array:
        return self.mv(y)


def symmetric_part(Q: Operator) -> Operator:
    """`(Q + Qᵀ)/2`, stored in the way that `Q` is."""
    if isinstance(Q, Dense):
        return Dense((Q.matrix + Q.matrix.T) / 2)
    if isinstance(Q, Sparse):
        if Q.symmetric:
            return Q
        rows = jnp.concatenate([Q.rows, Q.cols])
        cols = jnp.concatenate([Q.cols, Q.rows])
        return Sparse(jnp.concatenate([Q.values, Q.values]) / 2, rows, cols, Q.shape)
    if isinstance(Q, Padded):
        return Padded(symmetric_part(Q.base), Q.extra)
    return _Symmetric(Q)


def has_entries(A: Operator) -> bool:
    """Whether the entries are stored."""
    return isinstance(A.base if isinstance(A, Bordered) else A, Dense | Sparse)


def coordinates(A: Dense | Sparse) -> Sparse:
    """Every stored entry with its row and column."""
    if isinstance(A, Sparse):
        return A
    rows, cols = jnp.indices(A.shape, jnp.int32).reshape(2, A.matrix.size)
    return Sparse(A.matrix.ravel(), rows, cols, A.shape)


def entrywise(A: Operator, function: Callable[[Array], Array]) -> Operator:
    """The matrix of a function of the entries, which must keep zero at zero."""
    if isinstance(A, Sparse):
        return dataclasses.replace(A, values=function(A.values))
    if isinstance(A, Bordered):
        return Bordered(entrywise(A.base, function), function(A.border))
    return Dense(function(A.to_dense()))


def column_norms(A: Operator, weights: Array) -> Array:
    """The Euclidean norm of each column of `diag(weights) A`. Without entries, an estimate."""
    return jnp.sqrt(A.column_squares(weights**2))


def row_norms(A: Operator, weights: Array) -> Array:
    """The Euclidean norm of each row of `A diag(weights)`. Without entries, an estimate."""
    if isinstance(A, Dense):
        return jnp.sqrt(jnp.square(A.matrix) @ jnp.square(weights))
    if isinstance(A, Sparse):
        return column_norms(type(A)(A.values, A.cols, A.rows, (A.shape[1], A.shape[0])), weights)
    if isinstance(A, Padded):
        return A.pad(row_norms(A.base, A.head(weights)))
    if isinstance(A, Bordered):
        weights, on_slacks = A.split(weights)
        first, second = jnp.square(A.border * on_slacks)
        return jnp.sqrt(jnp.square(row_norms(A.base, weights)) + first + second)
    return column_norms(_Transposed(A), weights)


def diagonal(Q: Operator) -> Array:
    """The diagonal of a symmetric matrix. Without entries, the row norms stand in for it."""
    if isinstance(Q, Dense):
        return diagonal_of(Q.matrix)
    if isinstance(Q, Sparse):
        return add_at(jnp.where(Q.rows == Q.cols, Q.values, 0), Q.rows, Q.shape[0])
    if isinstance(Q, Padded):
        return Q.pad(diagonal(Q.base))
    return row_norms(Q, jnp.ones(Q.shape[0], Q.dtype))
