"""Centred columns, for a model with an intercept.

`WithIntercept` centres after each product, which loses as many digits as a column's mean has over
its spread. So a large common part, the anchor, is first taken out of the entries themselves. A
column less its anchor has no such mean, and a constant one becomes exactly zero.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.tracing.pytree import count_entries, pytree
from osop_jax.linalg.matrices import Dense, Matrix
from osop_jax.linalg.sparse_matrix import Sparse
from osop_jax.linalg.vectors import pick, probe_vector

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
