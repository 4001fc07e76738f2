"""Which sparse matrices are worked on entry by entry. Their shapes alone decide."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.backend.cpu.sparse_loops import Entries, Selection, product
from osop_jax.backend.tracing.pytree import pytree
from osop_jax.linalg.operators import Operator
from osop_jax.linalg.sparse_operator import Sparse

T = TypeVar("T")

# Below this many entries, quicker products save less than they cost to compile.
_WORTH_STREAMING = 2**14
# Up to one entry in this many, a Gram matrix costs less by pairs than by a dense product.
_SPARSITY = 5
# Up to one column in this many, a selection costs much less to use than the whole matrix.
_FEW_COLUMNS = 8
# A copy of a few columns needs room for all entries. Past this many, clearing that room costs more
# than the copy saves.
_MOST_COPIED = 2**21


@pytree
class Streamed(Sparse):
    """A sparse matrix with the back end's products by a vector. They have no reverse mode."""

    def mv(self, x: Array) -> Array:
        if x.ndim > 1:
            return super().mv(x)
        return product(Entries(self.values, self.rows, self.cols), x, self.size[0])

    def rmv(self, y: Array) -> Array:
        if y.ndim > 1:
            return super().rmv(y)
        return product(Entries(self.values, self.cols, self.rows), y, self.size[1])

    def column_squares(self, weights: Array, shift: Array | None = None) -> Array:
        if shift is not None:
            return super().column_squares(weights, shift)
        return product(Entries(self.values, self.cols, self.rows), weights, self.size[1], power=2)


def streamed(A: Operator, least: int = _WORTH_STREAMING) -> Operator:
    """`A` with faster products by vectors, if it is sparse and has at `least` so many entries."""
    if isinstance(A, Sparse) and A.values.size >= least:
        return Streamed(**vars(A))
    return A


def with_reverse_mode(tree: T) -> T:
    """The tree with plain products for each of its `streamed` matrices."""

    def plain(part: object) -> object:
        return Sparse(**vars(part)) if isinstance(part, Streamed) else part

    return jax.tree.map(plain, tree, is_leaf=lambda part: isinstance(part, Streamed))


def suits_pairs(A: Sparse, width: int) -> bool:
    """Whether summing pairs of entries beats a dense product, for a Gram matrix of this width."""
    return 0 < _SPARSITY * A.values.size <= A.shape[0] * width


def are_few(A: Sparse, width: int) -> bool:
    """Whether so many columns are a small part of the matrix."""
    return _FEW_COLUMNS * width <= A.shape[1]


def slots_of(indices: Array, columns: int) -> Array:
    """For each column, its place in `indices`, or their number if it is not there."""
    places = jnp.arange(indices.size, dtype=jnp.int32)
    return jnp.full(columns, indices.size, jnp.int32).at[indices].set(places, mode="drop")


def select_columns(A: Sparse, indices: Array | None) -> Selection:
    """The columns at `indices`, by default all."""
    A = A.sorted_by_rows()
    entries = Entries(A.values, A.rows, A.cols)
    if indices is None:
        return Selection.of(entries, None, A.shape)
    is_copy_dear = A.values.size > _MOST_COPIED and are_few(A, indices.size)
    select = Selection.indexed if is_copy_dear else Selection.of
    return select(entries, slots_of(indices, A.shape[1]), (A.shape[0], indices.size))


def gram_by_pairs(A: Sparse, weights: Array, indices: Array | None) -> Array:
    """As `gram`, from the pairs of entries that share a row."""
    return select_columns(A, indices).gram(weights)
