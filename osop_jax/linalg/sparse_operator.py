"""Sparse matrices: the operator that solvers use, and the pytree that users hold."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from osop_jax.backend.tracing.closure import Keyed
from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.core.arrays import as_array, number_dtype
from osop_jax.linalg.maps import LinearMap, Shape, in_precision, times
from osop_jax.linalg.operators import Dense, Operator


@pytree
class Sparse(Operator):
    """A matrix as coordinates and values, all of them leaves. Repeated coordinates add up.

    Every index is in range. `by_rows` says that `rows` never decreases, and `symmetric` that the
    matrix is known to equal its transpose.
    """

    values: Array
    rows: Array
    cols: Array
    size: tuple[int, int] = static()
    by_rows: bool = static(default=False)
    symmetric: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def mv(self, x: Array) -> Array:
        return _product(self.values, self.rows, self.cols, x, self.size[0])

    def rmv(self, y: Array) -> Array:
        return _product(self.values, self.cols, self.rows, y, self.size[1])

    def to_dense(self) -> Array:
        return jnp.zeros(self.size, self.dtype).at[self.rows, self.cols].add(self.values)

    def is_finite(self) -> Array:
        return jnp.all(jnp.isfinite(self.values))

    def column_squares(self, weights: Array, shift: Array | None = None) -> Array:
        n = self.size[1]
        if shift is None:
            return _product(self.values**2, self.cols, self.rows, weights, n)
        deviations = self.values - take(shift, self.cols)
        stored = _product(deviations**2, self.cols, self.rows, weights, n)
        # Each entry that is not stored is 0, and so deviates by the shift itself.
        covered = add_at(take(weights, self.rows), self.cols, n)
        missing = jnp.maximum(jnp.sum(weights) - covered, 0)
        return stored + missing * shift**2

    def sorted_by_rows(self) -> "Sparse":
        """The same matrix with `by_rows` true."""
        if self.by_rows:
            return self
        rows, cols, values = lax.sort((self.rows, self.cols, self.values))
        return Sparse(values, rows, cols, self.size, by_rows=True)


def take(x: Array, indices: Array) -> Array:
    """`x[indices]` for indices known to be in range, which spares the checks."""
    # JAX cannot gather entries from an empty axis.
    if not x.shape[0]:
        return jnp.zeros(indices.shape + x.shape[1:], x.dtype)
    return jnp.asarray(x).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(terms: Array, indices: Array, size: int) -> Array:
    """The sum of the terms at each of `size` indices, which are known to be in range."""
    total = jnp.zeros((size, *terms.shape[1:]), terms.dtype)
    return total.at[indices].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


def _product(values: Array, targets: Array, sources: Array, x: Array, size: int) -> Array:
    factors = values if x.ndim == 1 else values[:, None]
    return add_at(factors * take(x, sources), targets, size)


class StoredMap(LinearMap):
    """A map between vectors whose entries are stored."""

    def stored(self) -> Dense | Sparse:
        """The matrix, as solvers hold it."""
        raise NotImplementedError

    @property
    def input_shape(self) -> Shape:
        return self.stored().shape[1:]

    @property
    def output_shape(self) -> Shape:
        return self.stored().shape[:1]

    @property
    def is_complex(self) -> bool:
        return np.iscomplexobj(self.stored())

    @property
    def dtype(self) -> np.dtype:
        return self.stored().dtype

    # The transpose and multiples stay stored, so that solvers can still factor them.
    @property
    def T(self) -> LinearMap:
        matrix = self.stored()
        if isinstance(matrix, Dense):
            return Matrix(Dense(matrix.matrix.T))
        return Matrix(Sparse(matrix.values, matrix.cols, matrix.rows, matrix.shape[::-1]))

    def _times(self, factor: Any) -> LinearMap:
        def scale(entries: Any) -> Array:
            return times(factor, jnp.asarray(entries, number_dtype(entries)))

        return Matrix(map_entries(scale, self.stored()))

    def apply(self, x: Array) -> Array:
        matrix, x = self._in_one_type(x)
        return matrix.mv(x)

    def apply_transpose(self, y: Array) -> Array:
        matrix, y = self._in_one_type(y)
        return matrix.rmv(y)

    def magnitude(self) -> LinearMap:
        return Matrix(map_entries(jnp.abs, self.stored()))

    def _in_one_type(self, x: Array) -> tuple[Operator, Array]:
        dtype = in_precision(x.dtype, is_complex=self.is_complex)
        return map_entries(lambda v: jnp.asarray(v, dtype), self.stored()), x.astype(dtype)


def map_entries(function: Callable[[Any], Any], matrix: Dense | Sparse) -> Dense | Sparse:
    """The matrix with a function applied to its stored entries."""
    if isinstance(matrix, Dense):
        return Dense(function(matrix.matrix))
    return dataclasses.replace(matrix, values=function(matrix.values))


@pytree
class Matrix(StoredMap):
    """A dense or sparse matrix as a map."""

    matrix: Dense | Sparse

    def stored(self) -> Dense | Sparse:
        return self.matrix


@pytree
class SparseMatrix(StoredMap):
    """A sparse matrix with a fixed pattern, made by `osop.sparse`.

    Its only leaf is `values`, in row-major order, so it passes through `jit`, `vmap` and `grad`.
    It has the algebra of `osop.operators`.
    """

    values: Array
    _pattern: Keyed = static(repr=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self._pattern.value[2]

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def rows(self) -> np.ndarray:
        """The row of each value."""
        return self._pattern.value[0]

    @property
    def cols(self) -> np.ndarray:
        """The column of each value."""
        return self._pattern.value[1]

    def with_values(self, values: Any, *, order: Any = None) -> "SparseMatrix":
        """The same pattern with other values.

        Args:
            values: By default in the order of `.values`: row by row, with no repeats.
            order: A SciPy CSC, CSR or COO matrix. `values` is then laid out as `order.data` is,
                and values at a repeated coordinate add up.
        """
        if order is None:
            return dataclasses.replace(self, values=values)
        places = self._places(order)
        values = jnp.asarray(values)
        if values.shape != places.shape:
            raise ValueError(
                f"`order` has {places.size} entries, but `values` has shape {values.shape}."
            )
        return dataclasses.replace(self, values=add_at(values, jnp.asarray(places), self.rows.size))

    def _places(self, source: Any) -> np.ndarray:
        """The index in `values` of each entry that the source stores."""
        if not (scipy.sparse.issparse(source) and source.format in ("csc", "csr", "coo")):
            raise TypeError(
                f"`order` must be a SciPy CSC, CSR or COO matrix, but is {type(source).__name__}."
            )
        if source.shape != self.shape:
            raise ValueError(f"`order` must have shape {self.shape}, but has {source.shape}.")
        entries = source.tocoo()
        own = np.ravel_multi_index((self.rows, self.cols), self.shape)
        given = np.ravel_multi_index((entries.row, entries.col), self.shape)
        if not np.isin(given, own).all():
            raise ValueError("`order` has entries outside the pattern. Call osop.sparse on it.")
        return np.searchsorted(own, given)

    def __call__(self, x: Any) -> Array:
        # As with a dense matrix, the product has the wider of the two precisions.
        x = jnp.asarray(as_array(x, "x", allow_complex=True))
        return super().__call__(x.astype(jnp.result_type(self.values, x)))

    def todense(self) -> Array:
        """All entries, as a JAX array."""
        return self.stored().to_dense()

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix in SciPy's CSR form."""
        return scipy.sparse.csr_array((np.asarray(self.values), (self.rows, self.cols)), self.shape)

    def stored(self) -> Sparse:
        if self.values.shape != self.rows.shape:
            raise ValueError(
                f"A sparse matrix with {self.rows.size} entries has values of shape "
                f"{self.values.shape}. For a batch of values, use jax.vmap."
            )
        return Sparse(self.values, self.rows, self.cols, self.shape, by_rows=True)  # type: ignore[arg-type]
