"""Every kind of matrix that users have, as a linear map."""

import dataclasses
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from osop_jax.backend.gpu.sparse import is_sharded
from osop_jax.backend.tracing.closure import Closure, lift
from osop_jax.backend.tracing.pytree import is_traced, pytree
from osop_jax.core.arrays import as_array, float_dtype, number_dtype
from osop_jax.linalg.maps import LinearMap, Shape, as_map, in_precision
from osop_jax.linalg.matrices import Dense, Matrix, MatrixFree
from osop_jax.linalg.sparse_matrix import Sparse
from osop_jax.linalg.stored import SparseMatrix, Stored, StoredMap

# Coordinates are stored as int32, which JAX has in either precision.
_MAX_INDEX = np.iinfo(np.int32).max
_AS_REAL = "Stack the real and imaginary parts, as in jnp.concatenate([z.real, z.imag])."


def as_operator(matrix: Any, name: str, dtype: Any = None) -> Matrix:
    """The `Matrix` for a dense, sparse or matrix-free matrix. `name` is for error messages.

    A complex matrix is refused unless `dtype` is complex.
    """
    dtype = np.dtype(float_dtype(matrix) if dtype is None else dtype)
    if isinstance(matrix, Dense | Sparse | StoredMap) or not isinstance(matrix, LinearMap):
        return _stored(matrix, name).map_entries(lambda entries: as_array(entries, name, dtype))
    if isinstance(matrix, Matrix) and not isinstance(matrix, MatrixFree):
        return matrix
    return _from_map(matrix, name, dtype)


def as_hessian(matrix: Any, name: str, dtype: Any) -> Matrix:
    """As `as_operator`, for a matrix of which only the symmetric part counts.

    A SciPy matrix with a symmetric pattern becomes that part here. A compiled program cannot pair
    the entries, and would keep each one twice.
    """
    if not scipy.sparse.issparse(matrix) or matrix.shape != (matrix.shape[0],) * 2:
        return as_operator(matrix, name, dtype)
    found = as_operator(matrix.T if matrix.format == "csc" else matrix, name, dtype)
    assert isinstance(found, Sparse)
    # A stable sort of 16-bit keys is a radix sort.
    mirror = np.argsort(found.cols.astype(np.min_scalar_type(found.shape[1])), kind="stable")
    values = found.values
    mirrored = values[mirror]
    paired = (found.cols[mirror] == found.rows) & (found.rows[mirror] == found.cols)
    # Stored zeros may fill out one triangle, which must still be reported as such.
    if not np.all(paired & ((values == 0) == (mirrored == 0))):
        return found
    with np.errstate(invalid="ignore"):
        return dataclasses.replace(found, values=values / 2 + mirrored / 2, symmetric=True)


@as_map.register(object)
@as_map.register(Dense)
@as_map.register(Sparse)
def _as_stored_map(matrix: Any, name: str) -> LinearMap:
    return Stored(_stored(matrix, name))


def _stored(matrix: Any, name: str) -> Dense | Sparse:
    if isinstance(matrix, StoredMap):
        matrix = matrix.stored()
    elif scipy.sparse.issparse(matrix):
        matrix = _from_scipy(matrix, name)
    elif _is_jax_sparse(matrix):
        matrix = _from_jax_sparse(matrix, name)
    if isinstance(matrix, Dense | Sparse):
        return matrix
    if callable(matrix):
        raise TypeError(
            f"`{name}` is a function or a SciPy operator. Write its product with JAX, and pass "
            "osop.linear_operator(matvec, shape)."
        )
    array = as_array(matrix, name, allow_complex=True)
    _require_matrix(array.shape, name)
    return Dense(array)


def _from_map(operator: LinearMap, name: str, dtype: np.dtype) -> Matrix:
    if operator.is_complex and dtype.kind != "c":
        raise TypeError(f"`{name}` is a complex operator, but must be real here. {_AS_REAL}")
    if len(operator.input_shape) != 1:
        raise ValueError(
            f"`{name}` must act on vectors, but takes shape {operator.input_shape}. Pass "
            f"`{name}.flatten()`, which acts on the flattened array."
        )
    if isinstance(operator, MatrixFree):
        return MatrixFree(operator.inner, dtype)
    return MatrixFree(operator.flatten(), dtype)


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
    given = as_operator(matrix, "matrix", number_dtype(matrix))
    if isinstance(given, Sparse):
        entries = np.asarray(given.values), (np.asarray(given.rows), np.asarray(given.cols))
        matrix = scipy.sparse.csr_array(entries, given.shape)
    else:
        matrix = scipy.sparse.csr_array(np.asarray(given.todense()))
    return SparseMatrix.of(_from_scipy(matrix, "matrix"))


@pytree
class Products(LinearMap):
    """A matrix given by a function for `A x` and one for `Aᵀ y`."""

    forward: Closure
    backward: Closure

    @property
    def input_shape(self) -> Shape:
        return self.forward.takes[0].shape

    @property
    def output_shape(self) -> Shape:
        return self.backward.takes[0].shape

    @property
    def is_complex(self) -> bool:
        return np.iscomplexobj(self.forward.takes[0])

    def apply(self, x: Array) -> Array:
        return self._call(self.forward, x)

    def apply_transpose(self, y: Array) -> Array:
        return self._call(self.backward, y)

    def _call(self, product: Closure, x: Array) -> Array:
        if np.iscomplexobj(x) and not self.is_complex:
            return lax.complex(self._call(product, x.real), self._call(product, x.imag))
        return product(x).astype(in_precision(x.dtype, is_complex=self.is_complex))


def linear_operator(
    matvec: Callable[[Array], Array],
    shape: tuple[int, int],
    *,
    rmatvec: Callable[[Array], Array] | None = None,
    dtype: Any = None,
) -> MatrixFree:
    """A matrix-free matrix, accepted wherever a matrix is, with the algebra of `osop.operators`.

    Args:
        matvec: The linear JAX function `x ↦ A x`. Solves differentiate what it captures.
        shape: `(rows, columns)`.
        rmatvec: `y ↦ Aᴴ y`, which for a real matrix is `Aᵀ y`. By default JAX works it out.
        dtype: The type of the vectors; by default JAX's default float. If `matvec` returns complex
            numbers, the matrix is complex, and `matvec` must take complex vectors too.

    Example:
        >>> import jax.numpy as jnp, osop_jax as osop
        >>> osop.linear_operator(jnp.diff, (4, 5)).shape
        (4, 5)
    """
    _require_matrix(tuple(shape), "shape")
    m, n = map(int, shape)
    is_complex = dtype is not None and jnp.issubdtype(dtype, jnp.complexfloating)
    precision = float_dtype() if dtype is None else float_dtype(np.zeros(0, dtype).real)
    kind = in_precision(precision, is_complex=is_complex)
    forward = _lift_product(matvec, "matvec", (m, n), kind)
    if np.iscomplexobj(forward.returns) and not is_complex:
        kind = in_precision(precision, is_complex=True)
        forward = _lift_product(matvec, "matvec", (m, n), kind)

    def transposed(y: Array) -> Array:
        if rmatvec is not None:
            return jnp.conj(rmatvec(y.conj())) if kind.kind == "c" else rmatvec(y)
        image, pullback = jax.vjp(matvec, jnp.zeros(n, kind))
        return pullback(y.astype(image.dtype))[0]

    backward = _lift_product(transposed, "rmatvec", (n, m), kind)
    if np.iscomplexobj(backward.returns) and kind.kind != "c":
        raise TypeError(f"`rmatvec` returns complex numbers, but `matvec` is real. {_AS_REAL}")
    return MatrixFree(Products(forward, backward), kind)


def _lift_product(
    product: Callable[[Array], Array], name: str, shape: tuple[int, int], dtype: np.dtype
) -> Closure:
    rows, columns = shape
    lifted = lift(product, jax.ShapeDtypeStruct((columns,), dtype))
    if (found := getattr(lifted.returns, "shape", None)) != (rows,):
        raise ValueError(f"`{name}` returns shape {found}, but `shape` calls for ({rows},).")
    return lifted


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
    rows, cols = (matrix.indices[:, axis].astype(np.int32) for axis in range(2))
    real = (rows < m) & (cols < n)  # JAX pads with indices past the end.
    return Sparse(
        values=jnp.where(real, matrix.data, 0),
        rows=jnp.where(real, rows, 0),
        cols=jnp.where(real, cols, 0),
        size=(m, n),
        sharded=is_sharded(matrix.data),
    )
