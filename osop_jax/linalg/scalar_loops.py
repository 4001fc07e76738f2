"""Sparse products and Gram matrices as scalar loops, for `single_kernel`. No reverse mode.

Each trip of a compiled loop costs as much as several scalar updates, so a trip makes many.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.kernel import entry, kernels_available, single_kernel, with_entry
from osop_jax.backend.pytree import pytree, static
from osop_jax.linalg.operators import Operator
from osop_jax.linalg.sparse_operator import Sparse, take

_STREAMS = 4
_TILE = 4
_FEW_COLUMNS = 8
_WORTH_STREAMING = 2**14


class _Entry(NamedTuple):
    value: Array
    row: Array
    slot: Array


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


@pytree
class Selection:
    """The entries of a matrix that lie in chosen columns, as a matrix of `width` columns.

    Attributes:
        A: The whole matrix, sorted by rows.
        slots: For each of its columns, the new one. None if they stay as they are.
        positions: Where the `count` entries are stored in `A`. None if they are the first.
    """

    A: Sparse
    slots: Array | None
    positions: Array | None
    count: Array
    width: int = static()

    def read(self, at: Array) -> _Entry:
        at = at if self.positions is None else entry(self.positions, at)
        column = entry(self.A.cols, at)
        slot = column if self.slots is None else entry(self.slots, column)
        return _Entry(entry(self.A.values, at), entry(self.A.rows, at), slot)

    def mv(self, x: Array) -> Array:
        return single_kernel(_selected_product, self, x, False)

    def rmv(self, y: Array) -> Array:
        return single_kernel(_selected_product, self, y, True)

    def gram(self, weights: Array) -> Array:
        return _both_sides(single_kernel(_add_pairs, self, weights), self.width)


def are_few(A: Sparse, width: int) -> bool:
    """Whether so many columns are a small part of the matrix."""
    return _FEW_COLUMNS * width <= A.shape[1]


def select_columns(A: Sparse, indices: Array) -> Selection:
    """Find the entries of the columns at `indices`, in one pass."""
    A, width, slots = A.sorted_by_rows(), indices.size, slots_of(indices, A.shape[1])
    return Selection(A, slots, *single_kernel(_find, A, slots, width), width)


def gram_by_pairs(A: Sparse, weights: Array, indices: Array | None) -> Array:
    """As `gram`, from the pairs of entries that share a row."""
    A, width = A.sorted_by_rows(), A.shape[1] if indices is None else indices.size
    slots = None if indices is None else slots_of(indices, A.shape[1])

    def selected() -> Selection:
        if slots is None:
            return Selection(A, None, None, jnp.int32(A.values.size), width)
        positions, count = _find(A, slots, width)
        if are_few(A, width):
            return Selection(A, slots, positions, count, width)
        # Most entries are read often, so copy them out.
        values, rows, cols = (take(a, positions) for a in (A.values, A.rows, A.cols))
        copy = Sparse(values, rows, take(slots, cols), (A.shape[0], width))
        return Selection(copy, None, None, count, width)

    return _both_sides(single_kernel(lambda: _add_pairs(selected(), weights)), width)


def _both_sides(one_sided: Array, width: int) -> Array:
    return one_sided.reshape(width, width) + one_sided.reshape(width, width).T


def _find(A: Sparse, slots: Array, width: int) -> tuple[Array, Array]:
    """The positions of the entries whose column has a slot, and their count."""
    wanted = (slots < width).astype(jnp.uint8)

    def keep(at: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        positions, count = carry
        found = entry(wanted, entry(A.cols, at))
        return with_entry(positions, count, jnp.uint32(at)), count + found

    start = jnp.zeros(A.values.size, jnp.uint32), jnp.int32(0)
    return lax.fori_loop(0, A.values.size, keep, start, unroll=_STREAMS)


def _selected_product(chosen: Selection, x: Array, transposed: bool) -> Array:
    def advance(step: Array, total: Array) -> Array:
        for at in (_TILE * step + offset for offset in range(_TILE)):
            value, row, slot = chosen.read(at)
            target, source = (slot, row) if transposed else (row, slot)
            total = _add(total, target, jnp.where(at < chosen.count, value * entry(x, source), 0))
        return total

    total = jnp.zeros(chosen.width if transposed else chosen.A.shape[0], x.dtype)
    return lax.fori_loop(jnp.int32(0), (chosen.count + _TILE - 1) // _TILE, advance, total)


def _add_pairs(chosen: Selection, weights: Array) -> Array:
    """Sum each row's pairs of entries once, and half of its squares, into a flat matrix.

    A row is cut into tiles. Each is paired with itself and with the row's earlier ones.
    """
    count, width = chosen.count, chosen.width

    def tile(first: Array) -> list[_Entry]:
        return [chosen.read(first + offset) for offset in range(_TILE)]

    def add_tile(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        total, first, start, last_row = carry
        own = tile(first)
        row = own[0].row
        start = jnp.where(row == last_row, start, first)
        inside = [(each.row == row) & (first + k < count) for k, each in enumerate(own)]
        values = [jnp.where(real, each.value, 0) for real, each in zip(inside, own, strict=True)]
        lines = [
            (entry(weights, row) * value, width * each.slot)
            for value, each in zip(values, own, strict=True)
        ]
        for i, j in itertools.combinations_with_replacement(range(_TILE), 2):
            term = lines[i][0] * values[j]
            total = _add(total, lines[i][1] + own[j].slot, term / 2 if i == j else term)

        def add_earlier(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            total, earlier = carry
            for (u, line), other in itertools.product(lines, tile(earlier)):
                total = _add(total, line + other.slot, u * other.value)
            return total, earlier + _TILE

        total = lax.while_loop(lambda carry: carry[1] < first, add_earlier, (total, start))[0]
        return total, first + sum(map(jnp.int32, inside)), start, row

    zero = jnp.int32(0)
    carry: tuple[Array, ...] = jnp.zeros(width * width, chosen.A.dtype), zero, zero, zero
    return lax.while_loop(lambda carry: carry[1] < count, add_tile, carry)[0]
