"""Sparse products and Gram matrices, for a matrix given by its coordinates. No reverse mode.

Each job has two forms. In a single kernel it is a scalar loop, whose trips cost as much as several
updates, and so each make many. Without kernels it is made of scatters. The jobs come in this order:
the product, choosing columns, products with those, and their Gram matrix.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.cpu.kernel import entry, kernels_available, single_kernel, with_entry
from osop_jax.backend.tracing.pytree import pytree, static

# A product walks this many stretches of the entries at once, so that no update awaits the last.
_STREAMS = 4
# The entries that one trip of a scalar loop reads.
_TILE = 4
# The entries in one scatter: enough to hide the cost of dispatching it.
_CHUNK = 4096


class Entries(NamedTuple):
    """One entry of a matrix, or arrays of them. Every index is in range."""

    value: Array
    row: Array
    column: Array


def _read(array: Array, at: Array) -> Array:
    """`array[at]`. Past the end it gives the last."""
    return jnp.asarray(array).at[at].get(mode="clip") if at.ndim else entry(array, at)


def _add(total: Array, place: Array, term: Array) -> Array:
    """`total.at[place].add(term)`, for one place or an array of them."""
    if place.ndim:
        return total.at[place].add(term, mode="drop", wrap_negative_indices=False)
    return with_entry(total, place, entry(total, place) + term)


def product(A: Entries, x: Array, size: int, power: int = 1) -> Array:
    """`Ax` for a matrix of `size` rows, with each entry raised to `power`."""
    if kernels_available():
        return single_kernel(_streamed_product, A, x, size, power)
    terms = A.value**power * _read(x, A.column)
    return _add(jnp.zeros(size, terms.dtype), A.row, terms)


def _streamed_product(A: Entries, x: Array, size: int, power: int) -> Array:
    count = A.value.size
    length = -(-count // _STREAMS)

    def advance(step: Array, total: Array) -> Array:
        for stream in range(_STREAMS):
            at = step + stream * length
            term = entry(A.value, at) ** power * entry(x, entry(A.column, at))
            if (stream + 1) * length > count:  # This stream runs past the end.
                term = jnp.where(at < count, term, 0)
            total = _add(total, entry(A.row, at), term)
        return total

    return lax.fori_loop(jnp.int32(0), jnp.int32(length), advance, jnp.zeros(size, A.value.dtype))


class _Index(NamedTuple):
    """Where chosen entries lie among all of a matrix's, and the slot of each of its columns."""

    positions: Array
    slots: Array


@pytree
class Selection:
    """The entries of a matrix that lie in chosen columns, as a matrix of their own.

    Attributes:
        entries: The first `count` are its own, sorted by rows. There is room for at least one.
        index: If there is one, `entries` are the whole matrix's, and it leads to the `count`.
    """

    entries: Entries
    count: Array
    shape: tuple[int, int] = static()
    index: _Index | None = None

    @classmethod
    def of(cls, whole: Entries, slots: Array | None, shape: tuple[int, int]) -> "Selection":
        """The columns whose slot is below `shape[1]`, each moved to its slot. By default all."""
        if slots is None:
            return cls(whole, jnp.int32(whole.value.size), shape)
        if kernels_available():
            return cls(*single_kernel(_copy_chosen, whole, slots, shape[1]), shape)
        chosen = cls.indexed(whole, slots, shape)
        return cls(chosen.read(jnp.arange(whole.value.size, dtype=jnp.int32)), chosen.count, shape)

    @classmethod
    def indexed(cls, whole: Entries, slots: Array, shape: tuple[int, int]) -> "Selection":
        """As `of`, with no copy: quicker to make, in a quarter of the room, but slower to read."""
        wanted = slots < shape[1]
        if kernels_available():
            positions, count = single_kernel(_find, whole.column, wanted)
        else:
            positions, count = _find_at_once(whole.column, wanted)
        return cls(whole, count, shape, _Index(positions, slots))

    def read(self, at: Array) -> Entries:
        """The entries at some places. Past `count` they are arbitrary."""
        if self.index is None:
            return Entries(*(_read(part, at) for part in self.entries))
        position = _read(self.index.positions, at)
        value, row, column = (_read(part, position) for part in self.entries)
        return Entries(value, row, _read(self.index.slots, column))

    @property
    def dtype(self) -> jnp.dtype:
        return self.entries.value.dtype

    def apply(self, x: Array) -> Array:
        return single_kernel(_selected_product, self, x, False)

    def apply_transpose(self, y: Array) -> Array:
        return single_kernel(_selected_product, self, y, True)

    def gram(self, weights: Array) -> Array:
        """`Cᵀ diag(weights) C`, from the pairs of entries that share a row."""
        add_pairs = _pairs_by_tiles if kernels_available() else _pairs_by_chunks
        flat = single_kernel(add_pairs, self, weights)
        one_sided = flat.reshape(self.shape[1], self.shape[1])
        return one_sided + one_sided.T


def _find(columns: Array, wanted: Array) -> tuple[Array, Array]:
    """The positions of the entries in wanted columns, and their count."""
    wanted = wanted.astype(jnp.uint8)

    def keep(at: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        positions, count = carry
        found = entry(wanted, entry(columns, at))
        return with_entry(positions, count, jnp.uint32(at)), count + found

    start = jnp.zeros(columns.size, jnp.uint32), jnp.int32(0)
    return lax.fori_loop(0, columns.size, keep, start, unroll=_STREAMS)


def _find_at_once(columns: Array, wanted: Array) -> tuple[Array, Array]:
    found = _read(wanted, columns)
    positions = jnp.flatnonzero(found, size=found.size).astype(jnp.uint32)
    return positions, jnp.sum(found, dtype=jnp.int32)


def _copy_chosen(whole: Entries, slots: Array, width: int) -> tuple[Entries, Array]:
    """Each entry is written, and overwritten unless it is chosen. A branch would cost more."""

    def keep(at: Array, carry: tuple[Entries, Array]) -> tuple[Entries, Array]:
        kept, count = carry
        slot = entry(slots, entry(whole.column, at))
        new = entry(whole.value, at), entry(whole.row, at), slot
        kept = Entries(*(with_entry(part, count, own) for part, own in zip(kept, new, strict=True)))
        return kept, count + (slot < width)

    start = Entries(*map(jnp.zeros_like, whole)), jnp.int32(0)
    return lax.fori_loop(0, whole.value.size, keep, start, unroll=_STREAMS)


def _chunk_size(chosen: Selection) -> int:
    return min(_CHUNK, chosen.entries.value.size)


def _selected_product(chosen: Selection, x: Array, transposed: bool) -> Array:
    """A trip reads a tile entry by entry, or without kernels a chunk at once."""
    stride = _TILE if kernels_available() else _chunk_size(chosen)
    offsets = range(stride) if kernels_available() else [jnp.arange(stride, dtype=jnp.int32)]

    def advance(step: Array, total: Array) -> Array:
        for offset in offsets:
            at = stride * step + offset
            value, row, column = chosen.read(at)
            target, source = (column, row) if transposed else (row, column)
            total = _add(total, target, jnp.where(at < chosen.count, value * _read(x, source), 0))
        return total

    total = jnp.zeros(chosen.shape[1 if transposed else 0], x.dtype)
    return lax.fori_loop(jnp.int32(0), (chosen.count + stride - 1) // stride, advance, total)


class _TileWalk(NamedTuple):
    total: Array
    first: Array  # The next tile starts at this entry.
    row_start: Array  # The last tile's row starts at this one.
    row: Array


def _pairs_by_tiles(chosen: Selection, weights: Array) -> Array:
    """Sum each row's pairs of entries once, and half of its squares, into a flat matrix.

    A row is cut into tiles. Each is paired with itself and with the row's earlier ones.
    """
    count = chosen.count
    width = chosen.shape[1]

    def tile(first: Array) -> list[Entries]:
        return [chosen.read(first + offset) for offset in range(_TILE)]

    def add_tile(walk: _TileWalk) -> _TileWalk:
        total, first = walk.total, walk.first
        own = tile(first)
        row = own[0].row
        row_start = jnp.where(row == walk.row, walk.row_start, first)
        # A row's last tile runs into the next row, whose entries count as 0 here.
        inside = [(each.row == row) & (first + k < count) for k, each in enumerate(own)]
        values = [jnp.where(real, each.value, 0) for real, each in zip(inside, own, strict=True)]
        weight = entry(weights, row)
        weighted = [weight * value for value in values]
        lines = [width * each.column for each in own]
        for i, j in itertools.combinations_with_replacement(range(_TILE), 2):
            term = weighted[i] * values[j]
            total = _add(total, lines[i] + own[j].column, term / 2 if i == j else term)

        def add_earlier(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            total, earlier = carry
            for i, other in itertools.product(range(_TILE), tile(earlier)):
                total = _add(total, lines[i] + other.column, weighted[i] * other.value)
            return total, earlier + _TILE

        total, _ = lax.while_loop(lambda carry: carry[1] < first, add_earlier, (total, row_start))
        return _TileWalk(total, first + sum(map(jnp.int32, inside)), row_start, row)

    zero = jnp.int32(0)
    start = _TileWalk(jnp.zeros(width * width, chosen.dtype), zero, zero, zero)
    return lax.while_loop(lambda walk: walk.first < count, add_tile, start).total


class _ChunkWalk(NamedTuple):
    total: Array
    first: Array  # The next chunk starts among the pairs of this entry.
    done: Array  # So many of those have been added.


def _pairs_by_chunks(chosen: Selection, weights: Array) -> Array:
    """The sum of `_pairs_by_tiles`, by scatters.

    The pairs are numbered, entry by entry, so that a chunk holds real ones however uneven the rows.
    """
    width = chosen.shape[1]
    pairs = jnp.arange(_chunk_size(chosen), dtype=jnp.int32)
    places = jnp.arange(chosen.entries.value.size, dtype=jnp.int32)
    value, row, column = chosen.read(places)
    weighted = _read(weights, row) * value
    # An entry pairs with itself and with the earlier ones of its row.
    row_start = lax.cummax(jnp.where(row != jnp.roll(row, 1), places, 0))
    partners = jnp.where(places < chosen.count, places - row_start + 1, 0)
    partners = jnp.pad(partners, (0, pairs.size))

    def add_chunk(walk: _ChunkWalk) -> _ChunkWalk:
        # Where the pairs of each entry end in this chunk, and from that, each pair's two entries.
        counts = lax.dynamic_slice_in_dim(partners, walk.first, pairs.size)
        ends = jnp.cumsum(counts, dtype=jnp.int32) - walk.done
        passed = jnp.cumsum(_add(jnp.zeros_like(pairs), ends, jnp.int32(1)), dtype=jnp.int32)
        own = walk.first + passed
        gap = _read(ends, passed) - 1 - pairs
        other = own - gap

        terms = _read(weighted, own) * _read(value, other)
        terms = jnp.where(own < chosen.count, jnp.where(gap == 0, terms / 2, terms), 0)
        total = _add(walk.total, width * _read(column, own) + _read(column, other), terms)

        # Go on from the last pair's entry, or from the next if it has no pair left.
        is_finished = gap[-1] == 0
        done = jnp.where(is_finished, 0, _read(counts, passed[-1]) - gap[-1])
        return _ChunkWalk(total, own[-1] + is_finished, done)

    start = _ChunkWalk(jnp.zeros(width * width, value.dtype), jnp.int32(0), jnp.int32(0))
    return lax.while_loop(lambda walk: walk.first < chosen.count, add_chunk, start).total
