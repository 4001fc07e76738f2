"""Whether a sparse symmetric matrix is positive definite, decided on the host.

Ordering a matrix costs far more than the two tests that settle most cases, so they come first.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf

from osop_jax.linalg.solvers.cache import FACTORS, Matrix

# Ordering an entry takes about as long as this many of LAPACK's operations.
_OPERATIONS_PER_ENTRY = 2000
_MOST_DENSE = 2048  # Such a block takes 32 MB.


def is_definite(matrix: Matrix) -> bool:
    """Whether every eigenvalue is positive. The matrix is in the form that `FACTORS` takes."""
    (rows, cols), values, shift = matrix
    size = shift.size
    diagonal = shift + np.bincount(rows, np.where(rows == cols, values, 0), size)
    if not diagonal.min(initial=np.inf) > 0:
        return False
    above = np.flatnonzero(rows < cols)
    rows = rows[above]
    cols = cols[above]
    root = np.sqrt(diagonal)
    cosines = values[above] / (root[rows] * root[cols])

    # Gershgorin's discs, at a unit diagonal.
    magnitudes = np.abs(cosines)
    radii = np.bincount(rows, magnitudes, size) + np.bincount(cols, magnitudes, size)
    if radii.max(initial=0) < 1:
        return True

    # A variable that is coupled to no other has no say.
    coupled = radii != 0
    order = np.count_nonzero(coupled)
    if order > _MOST_DENSE or order**3 / 3 > _OPERATIONS_PER_ENTRY * above.size:
        return FACTORS.is_definite(matrix)
    place = np.maximum(np.cumsum(coupled) - 1, 0)
    block = np.bincount(place[rows] * order + place[cols], cosines, order * order)
    block[:: order + 1] = 1
    factor, failed = dpotrf(
        block.reshape(order, order).T, lower=True, clean=False, overwrite_a=True
    )
    return not failed and bool(np.isfinite(factor[-1, -1]))
