"""Stored matrices as users hold them, in the algebra of operators.

A product casts the entries to the precision of `x`, which those of a solver's `Matrix` need not.
"""

import dataclasses
import functools
import hashlib
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from osop_jax.backend.gpu.sparse import Layout, is_sharded
from osop_jax.backend.platform import on_cpu
from osop_jax.backend.tracing.closure import Keyed
from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.core.arrays import as_array, number_dtype
from osop_jax.linalg.maps import LinearMap, Shape, in_precision, times
from osop_jax.linalg.matrices import Dense, Matrix
from osop_jax.linalg.sparse_matrix import Sparse
from osop_jax.linalg.vectors import add_at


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
        return Stored(self.stored().T)

    def _times(self, factor: Any) -> LinearMap:
        def scale(entries: Any) -> Array:
            return times(factor, jnp.asarray(entries, number_dtype(entries)))

        return Stored(self.stored().map_entries(scale))

    def apply(self, x: Array) -> Array:
        matrix, x = self._in_one_type(x)
        return matrix.apply(x)

    def apply_transpose(self, y: Array) -> Array:
        matrix, y = self._in_one_type(y)
        return matrix.apply_transpose(y)

    def magnitude(self) -> LinearMap:
        return Stored(self.stored().map_entries(jnp.abs))

    def _in_one_type(self, x: Array) -> tuple[Matrix, Array]:
        dtype = in_precision(x.dtype, is_complex=self.is_complex)
        return self.stored().map_entries(lambda v: jnp.asarray(v, dtype)), x.astype(dtype)


@pytree
class Stored(StoredMap):
    """A dense or sparse matrix as a map."""

    matrix: Dense | Sparse

    def stored(self) -> Dense | Sparse:
        return self.matrix


@dataclasses.dataclass
class _Pattern:
    """Coordinates on the host, which keep their layout once a GPU's route has needed it."""

    rows: Any
    cols: Any
    shape: tuple[int, int]

    def holding(self, values: Array) -> Sparse:
        sharded = is_sharded(values)
        layout = None if on_cpu() or sharded else self._layout
        return Sparse(
            values, self.rows, self.cols, self.shape, True, layout=layout, sharded=sharded
        )

    @functools.cached_property
    def _layout(self) -> Layout:
        return Layout.of(self.rows, self.cols, self.shape, by_rows=True)


@pytree
class SparseMatrix(StoredMap):
    """A sparse matrix with a fixed pattern, made by `osop.sparse`.

    Its only leaf is `values`, in row-major order, so it passes through `jit`, `vmap` and `grad`.
    It has the algebra of `osop.operators`.
    """

    values: Array
    _pattern: Keyed = static(repr=False)

    @classmethod
    def of(cls, matrix: Sparse) -> "SparseMatrix":
        """From a matrix on the host, with its entries in row-major order."""
        # The pattern is static, so equal patterns must compare equal to share a compiled program.
        digest = hashlib.sha256(matrix.rows.tobytes() + matrix.cols.tobytes()).digest()
        pattern = _Pattern(matrix.rows, matrix.cols, matrix.shape)
        return cls(jnp.asarray(matrix.values), Keyed(pattern, (digest, matrix.shape)))

    @property
    def shape(self) -> tuple[int, int]:
        return self._pattern.value.shape

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def rows(self) -> np.ndarray:
        """The row of each value."""
        return self._pattern.value.rows

    @property
    def cols(self) -> np.ndarray:
        """The column of each value."""
        return self._pattern.value.cols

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
        return self.stored().todense()

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix in SciPy's CSR form."""
        return scipy.sparse.csr_array((np.asarray(self.values), (self.rows, self.cols)), self.shape)

    def stored(self) -> Sparse:
        if self.values.shape != self.rows.shape:
            raise ValueError(
                f"A sparse matrix with {self.rows.size} entries has values of shape "
                f"{self.values.shape}. For a batch of values, use jax.vmap."
            )
        return self._pattern.value.holding(self.values)
