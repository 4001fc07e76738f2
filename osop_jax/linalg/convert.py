"""Every kind of matrix that users have, as an operator."""

import dataclasses
import hashlib
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from osop_jax.backend.closure import Keyed, lift
from osop_jax.backend.pytree import is_traced
from osop_jax.core.arrays import as_array, float_dtype
from osop_jax.linalg.operators import Dense, MatrixFree, Operator
from osop_jax.linalg.sparse_operator import Sparse, SparseMatrix

# Coordinates are stored as int32, which JAX has in either precision.
_MAX_INDEX = np.iinfo(np.int32).max
_AS_REAL = "Stack the real and imaginary parts, as in jnp.concatenate([z.real, z.imag])."


def as_operator(matrix: Any, name: str, dtype: Any = None) -> Operator:
    """The operator for a dense, sparse or matrix-free matrix. `name` is for error messages."""
    dtype = float_dtype(matrix) if dtype is None else dtype
    if isinstance(matrix, SparseMatrix):
        matrix = matrix._operator()
    elif scipy.sparse.issparse(matrix):
        matrix = _from_scipy(matrix, name)
    elif _is_jax_sparse(matrix):
        matrix = _from_jax_sparse(matrix, name)
    elif isinstance(matrix, Dense):
        matrix = matrix.matrix
    if isinstance(matrix, Sparse):
        return dataclasses.replace(matrix, values=as_array(matrix.values, name, dtype))
    if isinstance(matrix, MatrixFree):
        return dataclasses.replace(matrix, kind=np.dtype(dtype))
    if isinstance(matrix, Operator):
        return matrix
    if callable(matrix):
        raise TypeError(
            f"`{name}` is a function or a SciPy operator. Write its product with JAX, and pass "
            "osop.linear_operator(matvec, shape)."
        )
    array = as_array(matrix, name, dtype)
    _require_matrix(array.shape, name)
    return Dense(array)


def sparse(matrix: Any) -> SparseMatrix:
    """A sparse pytree with the pattern of `matrix` fixed and its values traced.

    Args:
        matrix: A SciPy sparse matrix, a BCOO or BCSR matrix, or a dense array. Call this outside
            `jit`, since the pattern must be known.

    Example:
        >>> import scipy.sparse, osop_jax as osop
        >>> A = osop.sparse(scipy.sparse.eye_array(3))
        >>> A.with_values(2 * A.values).todense().trace().item()
        6.0
    """
    if isinstance(matrix, SparseMatrix):
        return matrix
    if is_traced(matrix):
        raise TypeError(
            "osop.sparse needs a known pattern, but `matrix` is traced. Call it outside the JAX "
            "transformation, and use `.with_values(values)` inside."
        )
    given = as_operator(matrix, "matrix")
    if isinstance(given, Sparse):
        entries = np.asarray(given.values), (np.asarray(given.rows), np.asarray(given.cols))
        matrix = scipy.sparse.csr_array(entries, given.shape)
    else:
        matrix = scipy.sparse.csr_array(np.asarray(given.to_dense()))
    found = _from_scipy(matrix, "matrix")
    # The pattern is static, so equal patterns must compare equal to share a compiled program.
    digest = hashlib.sha256(found.rows.tobytes() + found.cols.tobytes()).digest()
    pattern = Keyed((found.rows, found.cols, found.shape), (digest, found.shape))
    return SparseMatrix(jnp.asarray(found.values), pattern)


def linear_operator(
    matvec: Callable[[Array], Array],
    shape: tuple[int, int],
    *,
    rmatvec: Callable[[Array], Array] | None = None,
    dtype: Any = None,
) -> Operator:
    """A matrix-free matrix, accepted wherever a matrix is.

    Args:
        matvec: The real, linear JAX function `x ↦ A x`. Solves differentiate what it captures.
        shape: `(rows, columns)`.
        rmatvec: `y ↦ Aᵀ y`. By default JAX transposes `matvec`.
        dtype: The type of the vectors; by default JAX's default float.

    Example:
        >>> import jax.numpy as jnp, osop_jax as osop
        >>> osop.linear_operator(jnp.diff, (4, 5)).shape
        (4, 5)
    """
    _require_matrix(tuple(shape), "shape")
    m, n = map(int, shape)
    if dtype is not None and jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(f"`dtype` must be real, but is {np.dtype(dtype)}. {_AS_REAL}")
    kind = float_dtype() if dtype is None else float_dtype(np.zeros(0, dtype))

    def transposed(y: Array) -> Array:
        image, pullback = jax.vjp(matvec, jnp.zeros(n, kind))
        return pullback(y.astype(image.dtype))[0]

    products = []
    for name, product, given, wanted in (
        ("matvec", matvec, n, m),
        ("rmatvec", rmatvec or transposed, m, n),
    ):
        example = jax.ShapeDtypeStruct((given,), kind)
        products.append(lift(product, example))
        found = jax.eval_shape(products[-1], example)
        if jnp.issubdtype(found.dtype, jnp.complexfloating):
            raise TypeError(f"`{name}` returns complex numbers, but must be real. {_AS_REAL}")
        if found.shape != (wanted,):
            raise ValueError(
                f"`{name}` returns shape {found.shape}, but `shape` calls for ({wanted},)."
            )
    return MatrixFree(products[0], products[1], (m, n), kind)


def _require_matrix(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2:
        mend = "For a batch, use jax.vmap." if len(shape) > 2 else "Reshape it to (rows, columns)."
        raise ValueError(f"`{name}` must be a matrix, but has shape {shape}. {mend}")


def _from_scipy(matrix: Any, name: str) -> Sparse:
    _require_matrix(matrix.shape, name)
    if max(*matrix.shape, matrix.nnz) > _MAX_INDEX:
        raise ValueError(f"`{name}` may have at most {_MAX_INDEX} rows, columns and entries.")
    matrix = matrix.tocsr()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    m, n = map(int, matrix.shape)
    rows = np.repeat(np.arange(m, dtype=np.int32), np.diff(matrix.indptr))
    cols = matrix.indices[: rows.size].astype(np.int32, copy=False)
    return Sparse(matrix.data[: rows.size], rows, cols, (m, n), by_rows=True)  # type: ignore[arg-type]


def _is_jax_sparse(matrix: Any) -> bool:
    module = sys.modules.get("jax.experimental.sparse")  # Slow to import, and needless if unused.
    return module is not None and isinstance(matrix, module.BCOO | module.BCSR)


def _from_jax_sparse(matrix: Any, name: str) -> Sparse:
    matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    _require_matrix(matrix.shape, name)
    if matrix.n_batch or matrix.n_dense:
        matrix = matrix.update_layout(n_batch=0, n_dense=0)
    m, n = matrix.shape
    rows, cols = matrix.indices.astype(np.int32).T
    real = (rows < m) & (cols < n)  # JAX pads with indices past the end.
    return Sparse(
        values=jnp.where(real, matrix.data, 0),
        rows=jnp.where(real, rows, 0),
        cols=jnp.where(real, cols, 0),
        size=(m, n),
    )
