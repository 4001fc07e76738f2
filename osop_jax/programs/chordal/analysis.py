"""From a program's pattern to its `Decomposition`, on the host and once for each pattern."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from osop_jax.backend.tracing.fingerprint import Keyed, content_key
from osop_jax.cones import Cones
from osop_jax.cones.psd import entry_of, length_of, row_of
from osop_jax.linalg import Sparse
from osop_jax.programs.chordal import cliques
from osop_jax.programs.chordal.cliques import Cliques
from osop_jax.programs.chordal.decomposition import Decomposition, Places, psd_batches
from osop_jax.programs.conic import pairs


class Pattern(NamedTuple):
    """Where the data may be non-zero.

    Attributes:
        rows, cols, places: The entries of `A`, and where each lies among its stored values.
        constants: The rows of `b`.
    """

    rows: np.ndarray
    cols: np.ndarray
    places: np.ndarray
    constants: np.ndarray


class _Block(NamedTuple):
    """One of the user's PSD blocks, whose rows begin at `first`."""

    first: int
    order: int
    hermitian: bool
    cliques: Cliques


def analyse(cones: Cones, columns: int, stored: int, pattern: Pattern) -> Decomposition | None:
    """The decomposition, or None if it pays for no block. `A` has `stored` values."""
    return decompositions(cones, columns, stored, Keyed([pattern], (*map(content_key, pattern),)))


@functools.lru_cache(maxsize=8)
def decompositions(cones: Cones, columns: int, stored: int, key: Keyed) -> Decomposition | None:
    """`analyse`. A pattern is often solved many times, so the answers are kept."""
    pattern = key.value.pop()  # The cache keeps the key, and must not keep the arrays.
    blocks = list(_blocks(cones, pattern))
    if all(len(block.cliques.members) == 1 for block in blocks):
        return None

    orders: dict[bool, list[int]] = {False: [], True: []}
    for block in blocks:
        orders[block.hermitian] += map(len, block.cliques.members)
    small = dataclasses.replace(cones, psd=orders[False], complex_psd=orders[True])
    shares = [_rows_of_cliques(block) for block in blocks]
    before, _, after = np.split(np.arange(cones.size), [cones.psd_rows.start, cones.psd_rows.stop])
    source = np.concatenate([before, *shares, after])

    # The rows that share an entry form a chain, in the order of their cliques.
    chained = np.argsort(source, kind="stable")
    passes_on = np.append(np.diff(source[chained]) == 0, False)
    links = chained[passes_on]
    receivers = chained[1:][passes_on[:-1]]
    owners = chained[~passes_on]
    owner = np.repeat(owners, np.diff(source[owners], append=cones.size))

    new = columns + np.arange(links.size)
    ones = np.full(links.size, stored)
    entries = np.concatenate(
        [
            [pattern.places, owner[pattern.rows], pattern.cols],
            [ones, links, new],
            [ones + 1, receivers, new],
        ],
        axis=1,
        dtype=np.int32,
    )
    places, rows, cols = entries[:, np.argsort(entries[1], kind="stable")]
    A = Sparse(places, rows, cols, (small.size, columns + links.size), by_rows=True)
    sequences, of_cliques = _places(cones, small, blocks)
    return Decomposition(
        whole=cones,
        cones=small,
        A=pairs.listed(A, small),
        source=source.astype(np.int32),
        owner=owner.astype(np.int32),
        links=links.astype(np.int32),
        chains=np.searchsorted(source[links], source[links]).astype(np.int32),
        sequences=sequences,
        places=of_cliques,
    )


def _blocks(cones: Cones, pattern: Pattern) -> Iterator[_Block]:
    varying = np.unique(pattern.rows)
    filled = np.union1d(varying, pattern.constants)
    first = cones.psd_rows.start
    for index, order in enumerate(cones.psd_orders):
        hermitian = index >= len(cones.psd)
        end = first + length_of(order, hermitian)
        rows = filled[slice(*np.searchsorted(filled, [first, end]))]
        i, j = entry_of(rows - first, order, hermitian)
        found = cliques.find(order, i, j, np.isin(rows, varying), hermitian)
        yield _Block(first, order, hermitian, found)
        first = end


def _rows_of_cliques(block: _Block) -> np.ndarray:
    """The user's row for each row of the block's cliques."""

    @functools.cache
    def entries(order: int) -> np.ndarray:
        rows = np.arange(length_of(order, block.hermitian))
        return np.stack(entry_of(rows, order, block.hermitian))

    i, j = np.hstack([clique[entries(clique.size)] for clique in block.cliques.members])
    return block.first + row_of(i, j, block.order, block.hermitian)


def _places(cones: Cones, small: Cones, blocks: list[_Block]) -> tuple[list[Any], list[Places]]:
    """`Decomposition.sequences` and `Decomposition.places`."""
    sequences = []
    frames = {}  # For each block: the place of its first entry, and the order of its batch.
    end = 0
    for batch in psd_batches(cones):
        sequence = np.tile(np.arange(batch.order, dtype=np.int32), (len(batch.rows), 1))
        for own, index in zip(sequence, _members(cones, batch.rows), strict=True):
            own[: blocks[index].order] = blocks[index].cliques.sequence
            frames[index] = end, batch.order
            end += batch.order**2
        sequences.append(sequence)

    # For each index of each clique: where its row starts, its column, and whether it is a pivot.
    tables = []
    counts: list[int] = []
    for index, (_, _, _, found) in enumerate(blocks):
        start, order = frames[index]
        sizes = list(map(len, found.members))
        members = np.concatenate(found.members)
        columns = np.argsort(found.sequence)[members]
        is_pivot = found.home[members] == np.repeat(np.arange(len(sizes)), sizes)
        tables.append([start + order * columns, columns, is_pivot])
        counts += sizes
    table = np.concatenate([*tables, [[end], [end], [0]]], axis=1)
    firsts = np.cumsum(counts) - counts

    places = []
    for batch in psd_batches(small):
        indices = firsts[_members(small, batch.rows), None] + np.arange(batch.order)
        starts, columns, is_pivot = table[:, np.where(batch.is_padding, -1, indices)]
        entries = np.minimum(starts[:, :, None] + columns[:, None, :], end)
        pivots = np.where(is_pivot[:, :, None], entries, end)
        places.append(Places(*(v.astype(np.int32) for v in (entries, pivots, np.argsort(columns)))))
    return sequences, places


def _members(cones: Cones, rows: np.ndarray) -> np.ndarray:
    """Which of the PSD blocks a batch holds."""
    blocks = cones.blocks
    return blocks[rows[:, 0]] - blocks[cones.psd_rows.start]
