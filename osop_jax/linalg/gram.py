"""Weighted Gram matrices of chosen columns, which are centred in a model with an intercept.

`WithIntercept` centres after each product, which loses as many digits as a column's mean has over
its spread. So a large common part, the anchor, is first taken out of the entries themselves. A
column less its anchor has no such mean, and a constant one becomes exactly zero.

There are two ways. On a CPU, a very sparse matrix sums the pairs of entries that share a row: see
`Columns`. Any other matrix has its chosen columns made dense, and multiplies those.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.cpu.kernel import one_by_one
from osop_jax.backend.cpu.small_dense import scaled_gram
from osop_jax.backend.cpu.sparse_loops import Entries, Selection
from osop_jax.backend.gpu.sparse import stored_in_full
from osop_jax.backend.platform import on_cpu, platform
from osop_jax.backend.tracing.pytree import count_entries, pytree
from osop_jax.linalg.matrices import Dense, Matrix
from osop_jax.linalg.sparse_matrix import Sparse
from osop_jax.linalg.vectors import pick, probe_vector, take

# Anchoring copies the entries. Up to this many, that is too cheap to be worth a second program.
_SMALL = 2**16
# A sample can only understate a column's spread, so a small one errs towards anchoring.
_SAMPLED_ROWS = 16
# A mean of up to this many spreads costs about one digit, which even float32 can spare.
_HARMLESS_MEAN = 16


@pytree
class WithIntercept(Matrix):
    """`[A − 1·shiftᵀ, 1]`: centred columns and a column of ones, with `A` left as it is."""

    A: Matrix
    shift: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.A.shape[0], self.A.shape[1] + 1

    @property
    def dtype(self) -> jnp.dtype:
        return self.A.dtype

    def apply(self, x: Array) -> Array:
        return self.A.apply(x[:-1]) + (x[-1] - self.shift @ x[:-1])

    def apply_transpose(self, y: Array) -> Array:
        total = jnp.sum(y, axis=0)
        centred = self.A.apply_transpose(y) - jnp.tensordot(self.shift, total, 0)
        return jnp.concatenate([centred, total[None]])

    def column_squares(self, weights: Array, shift: Array | None = None) -> Array:
        assert shift is None
        return jnp.append(self.A.column_squares(weights, self.shift), jnp.sum(weights))

    def offsets(self, indices: Array) -> Array:
        """What the chosen columns of `[A, 0]` exceed these by. An index past the last gives 0."""
        return pick(jnp.append(self.shift, -1), indices)


def without_intercept(A: Matrix) -> Matrix:
    """The matrix as it is stored."""
    return A.A if isinstance(A, WithIntercept) else A


def may_need_anchors(A: Matrix) -> bool:
    """False without entries, or if a few rows of large NumPy data show that all columns vary."""
    if not isinstance(A, Dense | Sparse):
        return False
    sample = _sampled_rows(A) if count_entries(A) > _SMALL else None
    if sample is None:
        return True
    with np.errstate(invalid="ignore", over="ignore"):
        spread = np.ptp(sample, axis=0)
        return bool(np.any(_HARMLESS_MEAN * spread < np.abs(sample[0])))


def _sampled_rows(A: Dense | Sparse) -> np.ndarray | None:
    rows = np.linspace(0, A.shape[0] - 1, _SAMPLED_ROWS).astype(np.int32)
    if isinstance(A, Dense):
        return A.matrix[rows] if isinstance(A.matrix, np.ndarray) else None
    if not (isinstance(A.values, np.ndarray) and A.by_rows):
        return None
    starts = np.searchsorted(A.rows, rows)
    ends = np.searchsorted(A.rows, rows + 1)
    spans = list(map(slice, starts, ends))
    # A column that misses a row holds a zero, and so needs no anchor.
    shared = np.asarray(A.cols[spans[0]])
    for span in spans:
        shared = np.intersect1d(shared, A.cols[span])
    sample = []
    for span in spans:
        is_shared = np.isin(A.cols[span], shared)
        sample.append(A.values[span][is_shared])
    return np.array(sample)


def anchors(A: Matrix) -> Array:
    """The point of each column's range nearest to zero. Subtracting it makes no entry larger."""
    if isinstance(A, Dense):
        return jnp.clip(0, jnp.min(A.matrix, axis=0), jnp.max(A.matrix, axis=0))
    assert isinstance(A, Sparse)
    m, n = A.shape
    stored = A.values != 0
    infinity = jnp.full(n, jnp.inf, A.dtype)
    low = infinity.at[A.cols].min(jnp.where(stored, A.values, jnp.inf))
    high = (-infinity).at[A.cols].max(jnp.where(stored, A.values, -jnp.inf))
    # A count would take repeated coordinates for a full column, so the rows' hashes are summed.
    hashes = lax.bitcast_convert_type(probe_vector(m, np.float32), np.uint32)
    found = A.T.sum_by_rows(jnp.where(stored, A.T.at_columns(hashes), 0))
    full = found == jnp.sum(hashes, dtype=np.uint32)
    return jnp.where(full, jnp.clip(0, low, high), 0)


def anchored(A: Matrix, anchor: Array) -> Matrix:
    """`A − 1·anchorᵀ`, with the pattern of `A`."""
    if isinstance(A, Dense):
        return Dense(A.matrix - anchor[None])
    assert isinstance(A, Sparse)
    common = jnp.where(A.values != 0, A.at_columns(anchor), 0)
    return A.map_entries(lambda values: values - common)


# A dense block of rows of the chosen columns, given its number.
BlockAt = Callable[[Array | int], Array]

# A sparse matrix is made dense in blocks of about this many entries. A CPU's stay in cache. A GPU
# reads all entries for each block, so its blocks are as large as its memory easily spares.
_BLOCK_ENTRIES = {"cpu": 2**17, "gpu": 2**27}
# Below this many multiplications, a narrower product saves less than it costs: on a CPU to
# compile it, and on a GPU to wait for the choice.
_CHEAP_PRODUCT = {"cpu": 2**20, "gpu": 2**32}
_WIDTHS = (32, 64, 128, 256)
# Up to one entry in this many, a Gram matrix costs less by pairs than by a dense product.
_SPARSITY = 5
# Up to one column in this many, a selection costs much less to use than the whole matrix.
_FEW_COLUMNS = 8
# A copy of a few columns needs room for all entries. Past this many, clearing that room costs more
# than the copy saves.
_MOST_COPIED = 2**21


def gram(
    A: Matrix, weights: Array | None, indices: Array | None = None, count: Array | None = None
) -> Array:
    """`Cᵀ diag(weights) C` for the columns `C` of `A` at `indices`, by default all.

    An index past the last column gives zeros. If all but the first `count` are such, the work
    shrinks to suit. Without `weights`, a dense matrix need not be copied.
    """
    if weights is None and isinstance(A, Dense) and indices is None:
        return scaled_gram(A.matrix, None)
    weights = jnp.ones(A.shape[0], A.dtype) if weights is None else weights
    width = A.shape[1] if indices is None else indices.size
    if isinstance(A, WithIntercept) and indices is None:
        indices = jnp.arange(width)
    if _goes_by_pairs(A, width):
        # A product with the whole matrix compiles to fewer kernels than one with its columns.
        sums = pick(A.A.apply_transpose(weights), indices) if isinstance(A, WithIntercept) else None
        return Columns.of(A, indices).gram(weights, sums)
    # A batch takes large members one by one, so that their columns are not all copied out at once.
    is_large = A.shape[0] * width > _BLOCK_ENTRIES[platform()] // 4
    compute = one_by_one(_dense_gram) if is_large else _dense_gram
    return compute(without_intercept(A), jnp.sqrt(weights), indices, _offsets(A, indices), count)


def width_for(A: Matrix, count: Array, capacity: int) -> Array:
    """The most columns whose Gram matrix costs no more than that of `count`."""
    if _goes_by_pairs(A, capacity):
        return count
    return _WIDTHS[0] * 2 ** jnp.sum(count > jnp.array(_WIDTHS))


def suits_pairs(A: Sparse, width: int) -> bool:
    """Whether summing pairs of entries beats a dense product, for a Gram matrix of this width."""
    return 0 < _SPARSITY * A.values.size <= A.shape[0] * width


def _goes_by_pairs(A: Matrix, width: int) -> bool:
    if isinstance(A, WithIntercept):
        # Centring after the products cancels digits, which float32 cannot spare.
        return A.dtype == float and _goes_by_pairs(A.A, width)
    return on_cpu() and isinstance(A, Sparse) and suits_pairs(A, width)


def _are_few(A: Matrix, width: int) -> bool:
    """Whether so many columns are a small part of the matrix."""
    return _FEW_COLUMNS * width <= A.shape[1]


def _offsets(A: Matrix, indices: Array | None) -> Array | None:
    return A.offsets(indices) if isinstance(A, WithIntercept) and indices is not None else None


def slots_of(indices: Array, columns: int) -> Array:
    """For each column, its place in `indices`, or their number if it is not there."""
    places = jnp.arange(indices.size, dtype=jnp.int32)
    return jnp.full(columns, indices.size, jnp.int32).at[indices].set(places, mode="drop")


@pytree
class OffsetColumns(Matrix):
    """The columns of `entries`, less their `offsets`."""

    entries: Any
    offsets: Array | None

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.shape

    @property
    def dtype(self) -> jnp.dtype:
        return self.entries.dtype

    def apply(self, x: Array) -> Array:
        return self.entries.apply(x) - (0 if self.offsets is None else self.offsets @ x)

    def apply_transpose(self, y: Array) -> Array:
        common = 0 if self.offsets is None else self.offsets * jnp.sum(y)
        return self.entries.apply_transpose(y) - common


@pytree
class Columns(OffsetColumns):
    """A few columns of a sparse matrix, less their `offsets`. It multiplies vectors only."""

    entries: Selection

    @staticmethod
    def suits(A: Matrix, width: int) -> bool:
        """Whether this many columns of `A` are much cheaper to use than the whole."""
        return _goes_by_pairs(A, width) and _are_few(without_intercept(A), width)

    @classmethod
    def of(cls, A: Matrix, indices: Array | None) -> "Columns":
        """The columns at `indices`, or else all. An index past the last gives zeros."""
        stored = without_intercept(A)
        assert isinstance(stored, Sparse)
        stored = stored.sorted_by_rows()
        m, n = stored.shape
        entries = Entries(stored.values, stored.rows, stored.cols)
        if indices is None:
            return cls(Selection.of(entries, None, (m, n)), None)
        is_copy_dear = stored.values.size > _MOST_COPIED and _are_few(stored, indices.size)
        select = Selection.indexed if is_copy_dear else Selection.of
        return cls(select(entries, slots_of(indices, n), (m, indices.size)), _offsets(A, indices))

    def gram(self, weights: Array, sums: Array | None = None) -> Array:
        """`Cᵀ diag(weights) C`, from the pairs of entries that share a row.

        `sums` are the weighted sums of the columns as they are stored, if those are at hand.
        """
        raw = self.entries.gram(weights)
        if self.offsets is None:
            return raw
        sums = self.entries.apply_transpose(weights) if sums is None else sums
        cross = jnp.outer(sums - jnp.sum(weights) / 2 * self.offsets, self.offsets)
        centred = raw - cross - cross.T
        varies = jnp.diag(centred) > 1e-12 * jnp.diag(raw)  # Else it is constant but for rounding.
        return jnp.where(varies[:, None] & varies | ~jnp.isfinite(centred), centred, 0)


def _dense_gram(
    A: Matrix, roots: Array, indices: Array | None, offsets: Array | None, count: Array | None
) -> Array:
    """By a dense product, of the least compiled width that holds `count` columns."""
    m, n = A.shape
    capacity = n if indices is None else indices.size
    widths = [capacity] if count is None else _widths(m, capacity)
    tier = jnp.sum(jnp.array(widths[:-1], int) < (0 if count is None else count))

    def of_block(width: int, block: Array, roots: Array) -> Array:
        centred = block[:, :width] - (0 if offsets is None else offsets[:width])
        return jnp.pad(scaled_gram(centred, roots), (0, capacity - width))

    def of_columns(width: int) -> Array:
        columns = A.todense() if indices is None else A.columns(indices[:width])
        return of_block(width, columns, roots)

    def at_the_width(function: Callable[..., Array], *arguments: Array) -> Array:
        return lax.switch(tier, [functools.partial(function, w) for w in widths], *arguments)

    if not isinstance(A, Sparse):
        return at_the_width(of_columns)

    blocks = -(-m * capacity // _BLOCK_ENTRIES[platform()]) if A.values.size else 1
    height = -(-m // blocks)
    slots = None if indices is None else slots_of(indices, n)
    blocks_of = _blocks_by_runs if on_cpu() else _blocks_by_stores
    block_at = blocks_of(A, slots, blocks, (height, capacity))
    if blocks == 1:
        return at_the_width(of_block, block_at(0), roots)
    block_roots = jnp.pad(roots, (0, blocks * height - m)).reshape(blocks, height)

    def add_block(index: Array, total: Array) -> Array:
        return total + at_the_width(of_block, block_at(index), block_roots[index])

    zeros = jnp.zeros((capacity, capacity), A.dtype)
    return lax.fori_loop(jnp.int32(0), jnp.int32(blocks), add_block, zeros)


def _widths(rows: int, capacity: int) -> list[int]:
    """The widths to compile a product for. One within a quarter of the capacity saves little."""
    halves = (width for width in _WIDTHS if 1.25 * width < capacity)
    cheap = _CHEAP_PRODUCT[platform()]
    return [width for width in halves if rows * (2 * width) ** 2 > cheap] + [capacity]


def _blocks_by_stores(A: Sparse, slots: Array | None, _: int, shape: tuple[int, int]) -> BlockAt:
    """For a GPU: all entries at once, of which a block keeps its own."""
    values, rows, cols = A.laid_out().without_repeats(A.values, A.rows, A.cols)
    cols = cols if slots is None else take(slots, cols)
    return lambda index: stored_in_full(values, rows - index * shape[0], cols, shape)


def _blocks_by_runs(A: Sparse, slots: Array | None, blocks: int, shape: tuple[int, int]) -> BlockAt:
    """For a CPU: a block reads only the entries of its rows, in runs of one length."""
    height, width = shape
    empty = jnp.zeros(height * width, A.dtype)

    def scatter(block: Array, values: Array, rows: Array, cols: Array) -> Array:
        slot = cols if slots is None else take(slots, cols)
        place = jnp.where((slot < width) & (rows >= 0) & (rows < height), rows * width + slot, -1)
        return block.at[place].add(values, mode="drop", wrap_negative_indices=False)

    if blocks == 1:
        return lambda _: scatter(empty, A.values, A.rows, A.cols).reshape(shape)

    A = A.sorted_by_rows()
    entries = A.values.size
    bounds = jnp.searchsorted(A.rows, height * jnp.arange(blocks + 1, dtype=jnp.int32))
    # A block reads its entries in about four runs, so little of the last run is wasted.
    length = -(-entries // (4 * blocks))

    def block_at(index: Array | int) -> Array:
        def add_run(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            position, block = carry
            start = jnp.minimum(position, entries - length)  # The last run overlaps its forerunner.
            values, rows, cols = (
                lax.dynamic_slice(a, (start,), (length,)) for a in (A.values, A.rows, A.cols)
            )
            values = jnp.where(start + jnp.arange(length, dtype=jnp.int32) >= position, values, 0)
            return position + length, scatter(block, values, rows - index * height, cols)

        end = bounds[index + 1]
        _, block = lax.while_loop(lambda carry: carry[0] < end, add_run, (bounds[index], empty))
        return block.reshape(shape)

    return block_at
