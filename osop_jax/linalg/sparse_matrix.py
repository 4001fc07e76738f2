"""Sparse matrices as solvers hold them, with the products that suit each platform."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.cpu import sparse_loops
from osop_jax.backend.gpu.sparse import Layout, gather, segment_sum, stored_in_full
from osop_jax.backend.platform import on_cpu
from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.linalg.matrices import Dense, Matrix
from osop_jax.linalg.vectors import add_at, take

Tree = TypeVar("Tree")

# Below this many entries, quicker products save less than they cost to compile.
_WORTH_STREAMING = 2**14


@pytree
class Sparse(Matrix):
    """A matrix as coordinates and values, all of them leaves. Repeated coordinates add up.

    Every index is in range. For other coordinates build a new matrix, since `dataclasses.replace`
    would keep what is known of these.

    Attributes:
        by_rows: Whether it is known that `rows` never decreases.
        symmetric: Whether the matrix is known to equal its transpose.
        layout: For a GPU's products. A matrix that is built on that route works it out.
        sharded: Whether several devices share the entries. Each then scatters its own terms, since
            a layout would gather them.
    """

    values: Array
    rows: Array
    cols: Array
    size: tuple[int, int] = static()
    by_rows: bool = static(default=False)
    symmetric: bool = static(default=False)
    layout: Layout | None = None
    sharded: bool = static(default=False)

    has_entries = True

    def __post_init__(self) -> None:
        if self.layout and not self.layout.fits(self.rows.size, self.size):
            object.__setattr__(self, "layout", None)
        if not self._scatters:
            object.__setattr__(self, "layout", self.laid_out())

    @property
    def _scatters(self) -> bool:
        return on_cpu() or self.sharded

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def T(self) -> Self:
        layout = self.layout and self.layout.T
        return type(self)(
            self.values, self.cols, self.rows, self.size[::-1], layout=layout, sharded=self.sharded
        )

    def laid_out(self) -> Layout:
        """The layout, even of a matrix that was built on the CPU's route."""
        return self.layout or Layout.of(self.rows, self.cols, self.size, self.by_rows)

    def at_columns(self, x: Array) -> Array:
        """`x[cols]`: for each entry, what `x` holds for its column."""
        return take(x, self.cols) if self._scatters else gather(x, self.cols, self.laid_out().cols)

    def sum_by_rows(self, terms: Array) -> Array:
        """For each row, the sum of its entries' terms."""
        if self._scatters:
            return add_at(terms, self.rows, self.size[0])
        return segment_sum(terms, self.rows, self.laid_out().rows)

    def apply(self, x: Array) -> Array:
        factors = self.values if x.ndim == 1 else self.values[:, None]
        return self.sum_by_rows(factors * self.at_columns(x))

    def apply_transpose(self, y: Array) -> Array:
        return self.T.apply(y)

    def map_entries(self, function: Callable[[Any], Any]) -> Self:
        return dataclasses.replace(self, values=function(self.values))

    def todense(self) -> Array:
        if self._scatters:
            return jnp.zeros(self.size, self.dtype).at[self.rows, self.cols].add(self.values)
        values, rows, cols = self.laid_out().without_repeats(self.values, self.rows, self.cols)
        return stored_in_full(values, rows, cols, self.size)

    def is_finite(self) -> Array:
        return jnp.all(jnp.isfinite(self.values))

    def column_squares(self, weights: Array, shift: Array | None = None) -> Array:
        transposed = self.T
        own_weights = transposed.at_columns(weights)
        if shift is None:
            return transposed.sum_by_rows(self.values**2 * own_weights)
        deviations = self.values - self.at_columns(shift)
        stored = transposed.sum_by_rows(deviations**2 * own_weights)
        # Each entry that is not stored is 0, and so deviates by the shift itself.
        missing = jnp.maximum(jnp.sum(weights) - transposed.sum_by_rows(own_weights), 0)
        return stored + missing * shift**2

    def row_norms(self, weights: Array) -> Array:
        return self.T.column_norms(weights)

    def diagonal(self) -> Array:
        return self.sum_by_rows(jnp.where(self.rows == self.cols, self.values, 0))

    def symmetric_part(self) -> "Sparse":
        if self.symmetric:
            return self
        # Entries that are joined end to end would have to move between the devices.
        join = _interleaved if self.sharded else jnp.concatenate
        rows = join([self.rows, self.cols])
        cols = join([self.cols, self.rows])
        values = join([self.values, self.values]) / 2
        return Sparse(values, rows, cols, self.size, sharded=self.sharded)

    def sorted_by_rows(self) -> "Sparse":
        """The same matrix with `by_rows` true."""
        if self.by_rows:
            return self
        rows, cols, values = lax.sort((self.rows, self.cols, self.values))
        return Sparse(values, rows, cols, self.size, by_rows=True)


def _interleaved(parts: list[Array]) -> Array:
    return jnp.stack(parts, axis=1).ravel()


def coordinates(A: Dense | Sparse) -> Sparse:
    """Every stored entry with its row and column."""
    if isinstance(A, Sparse):
        return A
    rows, cols = jnp.indices(A.shape, jnp.int32).reshape(2, A.matrix.size)
    return Sparse(A.matrix.ravel(), rows, cols, A.shape)


@pytree
class Streamed(Sparse):
    """A sparse matrix with the CPU's quickest products by a vector. They have no reverse mode."""

    def apply(self, x: Array) -> Array:
        return super().apply(x) if x.ndim > 1 else self._product(x, power=1)

    def column_squares(self, weights: Array, shift: Array | None = None) -> Array:
        if shift is not None:
            return super().column_squares(weights, shift)
        return self.T._product(weights, power=2)

    def _product(self, x: Array, power: int) -> Array:
        entries = sparse_loops.Entries(self.values, self.rows, self.cols)
        return sparse_loops.product(entries, x, self.size[0], power)


def streamed(A: Matrix, least: int = _WORTH_STREAMING) -> Matrix:
    """`A` with faster products on a CPU, if it is sparse and has at `least` so many entries."""
    if on_cpu() and isinstance(A, Sparse) and A.values.size >= least:
        return Streamed(**vars(A))
    return A


def with_reverse_mode(tree: Tree) -> Tree:
    """The tree with plain products for each of its `streamed` matrices."""

    def plain(part: object) -> object:
        return Sparse(**vars(part)) if isinstance(part, Streamed) else part

    return jax.tree.map(plain, tree, is_leaf=lambda part: isinstance(part, Streamed))
