"""What an accelerator needs to know of a sparse matrix's pattern, and its entries made dense."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.gpu.segments import Segments, running_sums, segments_of
from osop_jax.backend.tracing.pytree import pytree, static


@pytree
class Layout:
    """The entries grouped by rows and by columns.

    Attributes:
        distinct: Whether it is known that no coordinate repeats.
    """

    rows: Segments
    cols: Segments
    distinct: bool = static()

    @classmethod
    def of(cls, rows: Any, cols: Any, shape: tuple[int, int], by_rows: bool) -> "Layout":
        """`by_rows` says that `rows` never decreases."""
        is_known = isinstance(rows, np.ndarray) and isinstance(cols, np.ndarray)
        distinct = is_known and bool(np.all(np.diff(rows.astype(np.int64) * shape[1] + cols) > 0))
        by_row = segments_of(rows, shape[0], is_sorted=by_rows)
        return cls(by_row, segments_of(cols, shape[1]), distinct)

    @property
    def T(self) -> "Layout":
        """That of the transposed matrix."""
        return Layout(self.cols, self.rows, self.distinct)

    def fits(self, entries: int, shape: tuple[int, int]) -> bool:
        """Whether it is for a matrix of these sizes."""
        return (self.rows.length, self.rows.size, self.cols.size) == (entries, *shape)

    def without_repeats(self, values: Array, rows: Array, cols: Array) -> tuple[Array, ...]:
        """The entries, with each coordinate's sum in one of them. The others are put in row −1."""
        if self.distinct or not values.size:
            return values, rows, cols
        rows, cols, order = lax.sort((rows, cols, lax.iota(np.int32, values.size)), num_keys=2)
        changes = (rows[1:] != rows[:-1]) | (cols[1:] != cols[:-1])
        keys = jnp.cumsum(jnp.pad(changes, (1, 0)), dtype=np.int32)
        sums = running_sums(jnp.asarray(values).at[order].get(unique_indices=True), keys)
        is_last = jnp.pad(changes, (0, 1), constant_values=True)
        return sums, jnp.where(is_last, rows, -1), cols


def stored_in_full(values: Array, rows: Array, cols: Array, shape: tuple[int, int]) -> Array:
    """The dense matrix of entries that never share a place. Those outside it are dropped.

    Each is one plain store, which needs no atomics.
    """
    places = jnp.zeros(shape, values.dtype).at[rows, cols]
    return places.set(values, mode="drop", unique_indices=True, wrap_negative_indices=False)
