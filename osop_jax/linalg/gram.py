"""Weighted Gram matrices of chosen columns."""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.cpu.kernel import one_by_one
from osop_jax.backend.cpu.small_dense import scaled_gram
from osop_jax.backend.cpu.sparse_loops import Selection
from osop_jax.backend.tracing.pytree import pytree
from osop_jax.linalg.operators import Dense, Operator
from osop_jax.linalg.padded import pick
from osop_jax.linalg.scalar_loops import (
    are_few,
    gram_by_pairs,
    select_columns,
    slots_of,
    suits_pairs,
)
from osop_jax.linalg.sparse_operator import Sparse, take

BLOCK_ENTRIES = 2**17
"""A sparse matrix is made dense in blocks of about this many entries, which stay in cache."""

# Below this many multiplications a narrower product saves less than it costs to compile.
_CHEAP_PRODUCT = 2**20
_WIDTHS = (32, 64, 128, 256)


@pytree
class WithIntercept(Operator):
    """`[A − 1·shiftᵀ, 1]`: centred columns and a column of ones, with `A` left as it is."""

    A: Operator
    shift: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.A.shape[0], self.A.shape[1] + 1

    @property
    def dtype(self) -> jnp.dtype:
        return self.A.dtype

    def mv(self, x: Array) -> Array:
        return self.A.mv(x[:-1]) + (x[-1] - self.shift @ x[:-1])

    def rmv(self, y: Array) -> Array:
        total = jnp.sum(y, axis=0)
        return jnp.concatenate([self.A.rmv(y) - jnp.tensordot(self.shift, total, 0), total[None]])

    def column_squares(self, weights: Array, shift: Array | None = None) -> Array:
        assert shift is None
        return jnp.append(self.A.column_squares(weights, self.shift), jnp.sum(weights))


def without_intercept(A: Operator) -> Operator:
    """The matrix as it is stored."""
    return A.A if isinstance(A, WithIntercept) else A


@pytree
class Columns(Operator):
    """A few columns of a sparse matrix, less their `offsets`. It multiplies vectors only."""

    entries: Selection
    offsets: Array | None

    @staticmethod
    def suits(A: Operator, width: int) -> bool:
        """Whether this many columns of `A` are much cheaper to use than the whole."""
        stored = without_intercept(A)
        return isinstance(stored, Sparse) and _by_pairs(A, width) and are_few(stored, width)

    @classmethod
    def of(cls, A: Any, indices: Array) -> "Columns":
        """The columns at `indices`. An index past the last gives zeros."""
        if isinstance(A, WithIntercept):
            return cls(select_columns(cast(Sparse, A.A), indices), _offsets(A, indices))
        return cls(select_columns(A, indices), None)

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.shape

    @property
    def dtype(self) -> jnp.dtype:
        return self.entries.dtype

    def mv(self, x: Array) -> Array:
        return self.entries.mv(x) - (0 if self.offsets is None else self.offsets @ x)

    def rmv(self, y: Array) -> Array:
        return self.entries.rmv(y) - (0 if self.offsets is None else self.offsets * jnp.sum(y))

    def gram(self, weights: Array) -> Array:
        raw = self.entries.gram(weights)
        if self.offsets is None:
            return raw
        return _centred(raw, self.entries.rmv(weights), weights, self.offsets)


def _offsets(A: WithIntercept, indices: Array) -> Array:
    return pick(jnp.append(A.shift, -1), indices)


def gram(
    A: Operator, weights: Array | None, indices: Array | None = None, count: Array | None = None
) -> Array:
    """`Cᵀ diag(weights) C` for the columns `C` of `A` at `indices`, by default all.

    An index past the last column gives zeros. If all but the first `count` are such, the work
    shrinks to suit. Without `weights`, a dense matrix need not be copied.
    """
    if weights is None and isinstance(A, Dense) and indices is None:
        return scaled_gram(A.matrix, None)
    weights = jnp.ones(A.shape[0], A.dtype) if weights is None else weights
    offsets = None
    by_pairs = _by_pairs(A, A.shape[1] if indices is None else indices.size)
    if isinstance(A, WithIntercept):
        indices = jnp.arange(A.shape[1]) if indices is None else indices
        offsets = _offsets(A, indices)
        A = A.A
    width = A.shape[1] if indices is None else indices.size
    if by_pairs and isinstance(A, Sparse):
        raw = gram_by_pairs(A, weights, indices)
        if offsets is None:
            return raw
        sums = pick(A.rmv(weights), indices)
        return _centred(raw, sums, weights, offsets)
    # A batch takes its members one by one, so that their columns are not all copied out at once.
    large = A.shape[0] * width > BLOCK_ENTRIES // 4
    compute = one_by_one(_gram) if large else _gram
    return compute(A, jnp.sqrt(weights), indices, offsets, count)


def width_for(A: Operator, count: Array, capacity: int) -> Array:
    """The most columns whose Gram matrix costs no more than that of `count`."""
    if _by_pairs(A, capacity):
        return count
    return _WIDTHS[0] * 2 ** jnp.sum(count > jnp.array(_WIDTHS))


def _by_pairs(A: Operator, width: int) -> bool:
    if isinstance(A, WithIntercept):
        # Centring after the products cancels digits, which float32 cannot spare.
        return A.dtype == float and _by_pairs(A.A, width)
    return isinstance(A, Sparse) and suits_pairs(A, width)


def _centred(raw: Array, sums: Array, weights: Array, offsets: Array) -> Array:
    cross = jnp.outer(sums - jnp.sum(weights) / 2 * offsets, offsets)
    centred = raw - cross - cross.T
    varies = jnp.diag(centred) > 1e-12 * jnp.diag(raw)  # Else it is constant but for rounding.
    return jnp.where(varies[:, None] & varies | ~jnp.isfinite(centred), centred, 0)


def _gram(
    A: Operator, roots: Array, indices: Array | None, offsets: Array | None, count: Array | None
) -> Array:
    capacity = A.shape[1] if indices is None else indices.size

    def product(width: int, columns: Array, roots: Array) -> Array:
        block = columns[:, :width] - (0 if offsets is None else offsets[:width])
        return jnp.pad(scaled_gram(block, roots), (0, capacity - width))

    def gathered(width: int) -> Array:
        columns = A.to_dense() if indices is None else A.columns(indices[:width])
        return product(width, columns, roots)

    widths = _widths(A.shape[0], capacity) if count is not None else [capacity]
    tier = jnp.sum(jnp.array(widths[:-1], int) < (0 if count is None else count))
    if not isinstance(A, Sparse):
        return lax.switch(tier, [functools.partial(gathered, width) for width in widths])
    branches = [functools.partial(product, width) for width in widths]
    return _sum_over_blocks(
        A, roots, indices, capacity, functools.partial(lax.switch, tier, branches)
    )


def _widths(rows: int, capacity: int) -> list[int]:
    """The widths to compile a product for. One within a quarter of the capacity saves little."""
    halves = (width for width in _WIDTHS if 1.25 * width < capacity)
    return [width for width in halves if rows * (2 * width) ** 2 > _CHEAP_PRODUCT] + [capacity]


def _sum_over_blocks(
    A: Sparse, roots: Array, indices: Array | None, width: int, product: Callable[..., Array]
) -> Array:
    """Add up `product` over dense blocks of rows of the chosen columns."""
    m, n = A.shape
    entries = A.values.size
    blocks = -(-m * width // BLOCK_ENTRIES)
    height = -(-m // blocks)
    slots = None if indices is None else slots_of(indices, n)

    def scatter(block: Array, values: Array, rows: Array, cols: Array) -> Array:
        slot = cols if slots is None else take(slots, cols)
        place = jnp.where((slot < width) & (rows >= 0) & (rows < height), rows * width + slot, -1)
        return block.at[place].add(values, mode="drop", wrap_negative_indices=False)

    empty = jnp.zeros(height * width, A.dtype)
    if blocks == 1 or not entries:
        whole = scatter(jnp.zeros(m * width, A.dtype), A.values, A.rows, A.cols)
        return product(whole.reshape(m, width), roots)

    A = A.sorted_by_rows()
    bounds = jnp.searchsorted(A.rows, height * jnp.arange(blocks + 1, dtype=jnp.int32))
    roots = jnp.pad(roots, (0, blocks * height - m)).reshape(blocks, height)
    # A block reads its entries in about four runs, so little of the last run is wasted.
    length = -(-entries // (4 * blocks))

    def add_block(index: Array, total: Array) -> Array:
        def add_run(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            position, block = carry
            start = jnp.minimum(position, entries - length)
            values, rows, cols = (
                lax.dynamic_slice(a, (start,), (length,)) for a in (A.values, A.rows, A.cols)
            )
            values = jnp.where(start + jnp.arange(length, dtype=jnp.int32) >= position, values, 0)
            return position + length, scatter(block, values, rows - index * height, cols)

        end = bounds[index + 1]
        block = lax.while_loop(lambda carry: carry[0] < end, add_run, (bounds[index], empty))[1]
        return total + product(block.reshape(height, width), roots[index])

    return lax.fori_loop(
        jnp.int32(0), jnp.int32(blocks), add_block, jnp.zeros((width, width), A.dtype)
    )
