"""Small fits share a few shapes, since compiling one takes a thousand times as long as solving."""

from typing import Any

import numpy as np
from scipy import sparse

# Padding adds work to every iteration, so only small data is padded.
MAX_PADDED_ENTRIES = 2**16
# Each size is four times the last, so that few shapes cover all small data.
_ROWS = (256, 1024, 4096)
_COLUMNS = (16, 64, 256)


def padded(X: Any, y: np.ndarray, weights: np.ndarray | None) -> tuple[Any, np.ndarray, Any]:
    """Small data made dense, with zero columns and rows of no weight added. Other data as it is."""
    m, n = X.shape
    rows = min((size for size in _ROWS if size >= m), default=0)
    columns = min((size for size in _COLUMNS if size >= n), default=0)
    if not 0 < rows * columns <= MAX_PADDED_ENTRIES:
        return X, y, weights
    dense = np.zeros((rows, columns))
    dense[:m, :n] = X.toarray() if sparse.issparse(X) else X
    dense[m:] = dense[m - 1]  # Rows of zeros would make a constant column vary.
    weights = extended(np.ones(m) if weights is None else weights, rows)
    source_rows = np.minimum(np.arange(rows), m - 1)
    return dense, y[source_rows], weights


def extended(array: np.ndarray, length: int) -> np.ndarray:
    """The array with zeros added along its first axis."""
    zeros = np.zeros((length - len(array), *array.shape[1:]))
    return np.concatenate([array, zeros])
