"""The Gram matrix of a very sparse matrix, from the pairs of entries that share a row."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from osop_jax._kernel import entry, kernels_available, single_kernel, with_entry
from osop_jax.linalg.sparse_operator import Sparse

# Each trip of a compiled loop costs as much as several scalar updates.
_UNROLL = 4


def suits_pairs(A: Sparse, width: int) -> bool:
    """Whether scalar loops beat a dense product, for a Gram matrix of this width."""
    return kernels_available() and 0 < 5 * A.values.size <= A.shape[0] * width


def slots_of(indices: Array, columns: int) -> Array:
    """For each column, its place in `indices`, or their number if it is not there."""
    places = jnp.arange(indices.size, dtype=jnp.int32)
    return jnp.full(columns, indices.size, jnp.int32).at[indices].set(places, mode="drop")


def gram_by_pairs(A: Sparse, weights: Array, indices: Array | None) -> Array:
    """As `gram`, in time proportional to the number of pairs."""
    A = A.sorted_by_rows()
    width = A.shape[1] if indices is None else indices.size
    slots = None if indices is None else slots_of(indices, A.shape[1])

    def stored(index: Array) -> tuple[Array, Array, Array]:
        return entry(A.values, index), entry(A.rows, index), entry(A.cols, index)

    def half() -> Array:
        if slots is None:
            return _add_pairs(stored, A.values.size, weights, width)
        kept, count = _chosen_entries(A.cols, slots, width)

        def chosen(index: Array) -> tuple[Array, Array, Array]:
            value, row, column = stored(entry(kept, index))
            return value, row, entry(slots, column)

        return _add_pairs(chosen, count, weights, width)

    one_sided = single_kernel(half).reshape(width, width)
    return one_sided + one_sided.T


def _chosen_entries(cols: Array, slots: Array, width: int) -> tuple[Array, Array]:
    """The positions of the entries whose column has a slot, and their count."""

    def keep(position: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        kept, count = carry
        chosen = entry(slots, entry(cols, position)) < width
        return with_entry(kept, count, jnp.int32(position)), count + chosen

    start = jnp.zeros(cols.size, jnp.int32), jnp.int32(0)
    return lax.fori_loop(0, cols.size, keep, start, unroll=_UNROLL)


def _add_pairs(
    read: Callable[[Array], tuple[Array, Array, Array]],
    count: Array | int,
    weights: Array,
    width: int,
) -> Array:
    """Each pair once, and each entry with itself by half, as a flat matrix.

    `read` gives the value, the row and the slot of an entry.
    """

    def add_entry(last: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        value, row, slot = read(last)
        first = jnp.where(row == read(carry[0])[1], carry[0], last)
        factor, offset = value * entry(weights, row), width * slot

        def add_some(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            start, total = carry
            for other in (start + step for step in range(_UNROLL)):
                value, _, slot = read(other)
                term = jnp.where(other == last, factor / 2, factor) * value
                place, term = offset + slot, jnp.where(other <= last, term, 0)
                total = with_entry(total, place, entry(total, place) + term)
            return start + _UNROLL, total

        return first, lax.while_loop(lambda c: c[0] <= last, add_some, (first, carry[1]))[1]

    start = jnp.int32(0), jnp.zeros(width * width, weights.dtype)
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), add_entry, start)[1]
