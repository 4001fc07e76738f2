"""Sparse products and Gram matrices as scalar loops, for `single_kernel`. No reverse mode.

Each trip of a compiled loop costs as much as several scalar updates, so a trip makes many.
"""

import itertools

import jax.numpy as jnp
from jax import Array, lax

from osop_jax._kernel import entry, kernels_available, single_kernel, with_entry
from osop_jax._pytree import pytree
from osop_jax.linalg.operators import Operator
from osop_jax.linalg.sparse_operator import Sparse

_STREAMS = 4
_TILE = 4
_WORTH_STREAMING = 2**14


@pytree
class Streamed(Sparse):
    """Products that walk several stretches of the entries at once, so no update awaits the last."""

    def mv(self, x: Array) -> Array:
        return single_kernel(_product, self.values, self.rows, self.cols, x, self.size[0])

    def rmv(self, y: Array) -> Array:
        return single_kernel(_product, self.values, self.cols, self.rows, y, self.size[1])

    def column_squares(self, weights: Array, shift: Array | None = None) -> Array:
        if shift is not None:
            return super().column_squares(weights, shift)
        return single_kernel(_product, self.values, self.cols, self.rows, weights, self.size[1], 2)


def streamed(A: Operator) -> Operator:
    """`A` with faster products by vectors, where there are any."""
    if isinstance(A, Sparse) and A.values.size >= _WORTH_STREAMING and kernels_available():
        return Streamed(**vars(A))
    return A


def _add(total: Array, place: Array, term: Array) -> Array:
    return with_entry(total, place, entry(total, place) + term)


def _product(
    values: Array, targets: Array, sources: Array, x: Array, size: int, power: int = 1
) -> Array:
    length = -(-values.size // _STREAMS)

    def advance(step: Array, total: Array) -> Array:
        for stream in range(_STREAMS):
            at = step + stream * length
            term = entry(values, at) ** power * entry(x, entry(sources, at))
            term = jnp.where(at < values.size, term, 0) if stream == _STREAMS - 1 else term
            total = _add(total, entry(targets, at), term)
        return total

    return lax.fori_loop(jnp.int32(0), jnp.int32(length), advance, jnp.zeros(size, values.dtype))


def suits_pairs(A: Sparse, width: int) -> bool:
    """Whether scalar loops beat a dense product, for a Gram matrix of this width."""
    return kernels_available() and 0 < 5 * A.values.size <= A.shape[0] * width


def slots_of(indices: Array, columns: int) -> Array:
    """For each column, its place in `indices`, or their number if it is not there."""
    places = jnp.arange(indices.size, dtype=jnp.int32)
    return jnp.full(columns, indices.size, jnp.int32).at[indices].set(places, mode="drop")


def gram_by_pairs(A: Sparse, weights: Array, indices: Array | None) -> Array:
    """As `gram`, from the pairs of entries that share a row."""
    A, width = A.sorted_by_rows(), A.shape[1] if indices is None else indices.size
    slots = None if indices is None else slots_of(indices, A.shape[1])

    def half(roots: Array) -> Array:
        return _add_tiles(*_compact(A, roots, slots, width), width)

    one_sided = single_kernel(half, jnp.sqrt(weights)).reshape(width, width)
    return one_sided + one_sided.T


def _compact(
    A: Sparse, roots: Array, slots: Array | None, width: int
) -> tuple[Array, Array, Array, Array]:
    """Of the entries that have a slot: the weighted values, the slots, the rows' ends, the count.

    The end of a row is stored at the position of its start.
    """

    def keep(at: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        values, places, ends, count, start = carry
        row, column = entry(A.rows, at), entry(A.cols, at)
        start = jnp.where(row == entry(A.rows, at - 1), start, count)
        slot = column if slots is None else entry(slots, column)
        values = with_entry(values, count, entry(A.values, at) * entry(roots, row))
        places = places if slots is None else with_entry(places, count, slot)
        count += slot < width
        return values, places, with_entry(ends, start, count), count, start

    zero, positions = jnp.int32(0), jnp.zeros(A.values.size, jnp.int32)
    carry: tuple[Array, ...] = jnp.zeros_like(A.values), positions, positions, zero, zero
    values, places, ends, count, _ = lax.fori_loop(0, A.values.size, keep, carry, unroll=_STREAMS)
    return values, A.cols if slots is None else places, ends, count


def _add_tiles(values: Array, slots: Array, ends: Array, count: Array, width: int) -> Array:
    """Sum each row's pairs in square tiles: those below the diagonal, and half of those on it.

    The result is a flat matrix.
    """

    def add_tile(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        total, start, i, j = carry
        end, share = entry(ends, start), jnp.where(i == j, 0.5, 1).astype(values.dtype)

        def side(first: Array) -> list[tuple[Array, Array]]:
            places = (first + offset for offset in range(_TILE))
            return [(jnp.where(at < end, entry(values, at), 0), entry(slots, at)) for at in places]

        for (u, row), (v, column) in itertools.product(side(i), side(j)):
            total = _add(total, width * row + column, share * u * v)
        i, j = jnp.where(j < i, i, i + _TILE), jnp.where(j < i, j + _TILE, start)
        return total, *(jnp.where(i < end, at, end) for at in (start, i, j))

    zero = jnp.int32(0)
    carry: tuple[Array, ...] = jnp.zeros(width * width, values.dtype), zero, zero, zero
    return lax.while_loop(lambda carry: carry[1] < count, add_tile, carry)[0]
