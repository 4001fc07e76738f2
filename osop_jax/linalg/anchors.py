"""Taking a large common part out of each column, before any product can round the rest away.

Centring after a product, as `WithIntercept` does, loses as many digits as a column's mean has over
its spread. A column less its anchor has no such mean, and a constant one becomes exactly zero.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.tracing.pytree import count_entries
from osop_jax.linalg.operators import Dense, Operator, probe_vector
from osop_jax.linalg.sparse_operator import Sparse, add_at, take

# Anchoring copies the entries. Up to this many, that is too cheap to be worth a second program.
_SMALL = 2**16
# A sample can only understate a column's spread, so a small one errs towards anchoring.
_SAMPLED_ROWS = 16
# A mean of up to this many spreads costs about one digit, which even float32 can spare.
_HARMLESS_MEAN = 16


def may_need_anchors(A: Operator) -> bool:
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


def anchors(A: Operator) -> Array:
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
    found = add_at(jnp.where(stored, take(hashes, A.rows), 0), A.cols, n)
    full = found == jnp.sum(hashes, dtype=np.uint32)
    return jnp.where(full, jnp.clip(0, low, high), 0)


def anchored(A: Operator, anchor: Array) -> Operator:
    """`A − 1·anchorᵀ`, with the pattern of `A`."""
    if isinstance(A, Dense):
        return Dense(A.matrix - anchor[None])
    assert isinstance(A, Sparse)
    common = jnp.where(A.values != 0, take(anchor, A.cols), 0)
    return dataclasses.replace(A, values=A.values - common)
