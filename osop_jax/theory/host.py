"""Checked numbers, and the spectra of matrices, in float64 on the host."""

import math
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from osop_jax.admm.blocks import ScaledIdentity
from osop_jax.backend.tracing.pytree import is_traced
from osop_jax.core.arrays import as_array, as_scalar
from osop_jax.core.settings import number
from osop_jax.functions.quadratic_forms import SymmetricPart
from osop_jax.linalg import Dense, Operator, Sparse

# All eigenvalues take cubic time, so past this side only the largest is found.
MAX_EXACT_SIDE = 2000
# A matrix-free matrix is written out in full, which at this size takes 134 MB.
_MAX_PROBED_ENTRIES = 2**24


def require_concrete(value: Any, name: str) -> None:
    """Raise if a JAX transformation is acting on the value."""
    if is_traced(value):
        raise TypeError(f"`{name}` is being traced. Call osop.theory outside jit, vmap and grad.")


def scalar(value: Any, name: str, low: float = 0, *, above: bool = False) -> float:
    """A float from `low` up. With `above` it must be finite, and exceed `low`."""
    require_concrete(value, name)
    return number(as_scalar(value, name), name, low, math.inf, above=above)


def amounts(value: Any, name: str, low: float = 0) -> np.ndarray:
    """An array of floats from `low` up."""
    require_concrete(value, name)
    array = np.asarray(as_array(value, name), float)
    if not np.all(array >= low):
        raise ValueError(f"`{name}` must be {low:g} or more, but holds {np.min(array):g}.")
    return array


def entries(A: Operator) -> Any:
    """The matrix as a NumPy or a SciPy sparse array."""
    if isinstance(A, SymmetricPart):
        matrix = entries(A.Q)
        return (matrix + matrix.T) / 2
    if isinstance(A, Dense):
        return np.asarray(A.matrix, float)
    if isinstance(A, Sparse):
        values = np.asarray(A.values, float)
        coordinates = np.asarray(A.rows), np.asarray(A.cols)
        return scipy.sparse.csr_array((values, coordinates), A.shape)
    if isinstance(A, ScaledIdentity):
        return float(A.scale) * scipy.sparse.eye_array(A.size, format="csr")
    if math.prod(A.shape) > _MAX_PROBED_ENTRIES:
        raise ValueError(
            f"A matrix-free matrix may have at most {_MAX_PROBED_ENTRIES:,} entries here, but has "
            f"shape {A.shape}. Build `osop.theory.Constants` from bounds of your own."
        )
    return np.asarray(A.to_dense(), float)


def eigenvalue_range(S: Any) -> tuple[float, float]:
    """The extreme eigenvalues of a semidefinite matrix.

    The least is 0 where it is lost in rounding, or the matrix is too large to decompose.
    """
    is_diagonal = scipy.sparse.issparse(S) and S.count_nonzero() == np.count_nonzero(S.diagonal())
    if is_diagonal:
        return float(S.diagonal().min()), float(S.diagonal().max())
    if S.shape[0] > MAX_EXACT_SIDE:
        return 0.0, _largest(S)
    values = np.linalg.eigvalsh(S.toarray() if scipy.sparse.issparse(S) else S)
    low = float(values[0])
    high = float(values[-1])
    rounding = 4 * len(values) * np.finfo(float).eps * high
    return (low if low > rounding else 0.0), high


def gram_range(A: Any) -> tuple[float, float]:
    """The extreme eigenvalues of `AᵀA`, as in `eigenvalue_range`."""
    m, n = A.shape
    # With so few entries the Gram matrix may be diagonal, and then its range is exact at any size.
    very_sparse = scipy.sparse.issparse(A) and A.nnz <= max(m, n)
    if min(m, n) > MAX_EXACT_SIDE and not very_sparse:
        operator = scipy.sparse.linalg.aslinearoperator(A)
        return 0.0, _largest(operator.T @ operator)
    if m >= n:
        return eigenvalue_range(A.T @ A)
    _, high = eigenvalue_range(A @ A.T)
    return 0.0, high


def _largest(S: Any) -> float:
    start = np.random.default_rng(0).standard_normal(S.shape[0])
    if not np.any(S @ start):  # ARPACK fails on the zero matrix.
        return 0.0
    (largest,), _ = scipy.sparse.linalg.eigsh(S, 1, which="LA", v0=start, tol=1e-12)
    return float(largest)
