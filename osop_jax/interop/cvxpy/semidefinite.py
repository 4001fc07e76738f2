"""Mending a matrix that is semidefinite by CVXPY's test, but not by that of `solve_qp`."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

# CVXPY lets an eigenvalue of `quad_form` reach -1e-10 whatever the matrix's size, and then doubles
# the matrix and adds others.
_ABSOLUTE = 1e-9
# The form may also be scaled up. Past this share, it is a wrong `psd_wrap` and not rounding.
_RELATIVE = 1e-5
# A larger block would take too long to decompose, and would fill in.
_MAX_DECOMPOSED = 2000


def without_negative_rounding(matrix: Any) -> sparse.csc_array | None:
    """The nearest semidefinite matrix, or None if that is too far for rounding to explain."""
    matrix = sparse.csr_array((matrix + matrix.T) / 2)
    largest = abs(matrix).max()
    allowed = max(_ABSOLUTE, _RELATIVE * largest)
    if matrix.diagonal().min() < -allowed:
        return None
    labels = connected_components(matrix, directed=False)[1]
    sizes = np.bincount(labels)
    lone = np.flatnonzero(sizes[labels] == 1)
    order = [lone]
    blocks = [sparse.diags_array(np.maximum(matrix.diagonal()[lone], 0))] if lone.size else []
    for label in np.flatnonzero(sizes > 1):
        members = np.flatnonzero(labels == label)
        block = matrix[members][:, members]
        if members.size > _MAX_DECOMPOSED:
            block = block + _ABSOLUTE * max(1, largest) * sparse.eye_array(members.size)
        else:
            values, vectors = np.linalg.eigh(block.toarray())
            if values[0] < -allowed:
                return None
            if values[0] < 0:
                root = vectors * np.sqrt(np.maximum(values, 0))
                block = sparse.csr_array(root @ root.T)
        order.append(members)
        blocks.append(block)
    back = np.argsort(np.concatenate(order))
    return sparse.csc_array(sparse.block_diag(blocks, format="csr")[back][:, back])
