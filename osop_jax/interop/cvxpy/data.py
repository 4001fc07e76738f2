"""The data of a layer's program, as affine maps of its parameters."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from osop_jax.cones import Cones
from osop_jax.cones.real_form import as_hermitian
from osop_jax.interop.cvxpy.leaves import Part
from osop_jax.interop.cvxpy.solver import cones_of, is_infinite_bound
from osop_jax.linalg import Sparse

# Up to so many entries in Q and A together, a dense factorisation takes about a millisecond.
_SMALL = 2**18
# From this share of non-zeros on, a sparse factor is full anyway.
_DENSE_SHARE = 0.2


class Rows(NamedTuple):
    """The constraints: their cones, and `[−A, b]` as a linear map of the parameters.

    Attributes:
        coefficients: It has the program's rows. Each of its columns stands for a column of
            `[−A, b]`, named in `variables`, and an entry of the parameters, named in `parameters`.
    """

    cones: Cones
    coefficients: sparse.coo_array
    variables: np.ndarray
    parameters: np.ndarray


def rows_of(program: Any) -> tuple[Rows, sparse.csr_array | None]:
    """The rows, with Hermitian blocks as such, and what takes their multipliers back to CVXPY's."""
    m = program.constr_size
    flat, columns, values = _coefficients(program.A if m else None)
    j, i = np.divmod(flat, max(m, 1))
    width = int(columns.max(initial=0)) + 1
    pairs, places = np.unique(j * width + columns, return_inverse=True)
    coefficients = sparse.coo_array((values, (i, places)), (m, pairs.size))
    cones, embedding = as_hermitian(cones_of(program.cone_dims), coefficients)
    if embedding is not None:
        coefficients = sparse.coo_array(embedding.T @ coefficients)
    return Rows(cones, coefficients, *np.divmod(pairs, width)), embedding


class Affine:
    """One vector or matrix of the data.

    Each parameter has a term of its own. So under `vmap`, what holds no mapped parameter stays
    one array, which the batch shares.

    Args:
        shape: The array's shape.
        places: For each coefficient, the flat index of the entry that it adds to.
        columns: For each coefficient, what it multiplies in CVXPY's vector of parameters.
        values: The coefficients.
        parts: Where the parameters lie in that vector. Any other column is the constant 1.
        is_dense: Whether to store every entry, or only those that can be non-zero.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        places: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        parts: Sequence[Part],
        is_dense: bool = True,
    ) -> None:
        self.shape = shape
        self.pattern: list[Any] | None = None
        size = int(np.prod(shape))
        if not is_dense:
            stored, places = np.unique(places, return_inverse=True)
            self.pattern = [index.astype(np.int32) for index in np.unravel_index(stored, shape)]
            size = stored.size
        self.terms: dict[int, Any] = {}
        is_constant = np.ones(columns.size, bool)
        for index, part in enumerate(parts):
            own = (columns >= part.start) & (columns < part.start + part.size)
            is_constant &= ~own
            if own.any():
                where = (places[own], columns[own] - part.start)
                self.terms[index] = sparse.coo_array((values[own], where), (size, part.size))
        self.constant = np.bincount(places[is_constant], values[is_constant], size)

    def entries(self, numbers: Sequence[Array], dtype: np.dtype) -> Array | None:
        """The stored entries for these numbers of each part. None if no parameter enters."""
        if not self.terms:
            return None
        total = jnp.asarray(self.constant, dtype)
        for index, term in self.terms.items():
            rows, columns = (jnp.asarray(axis, jnp.int32) for axis in term.coords)
            matrix = Sparse(jnp.asarray(term.data, dtype), rows, columns, term.shape)
            total = total + matrix.apply(numbers[index])
        return total if self.pattern else total.reshape(self.shape)

    def array(self, entries: Array | None, dtype: np.dtype) -> Any:
        """The array with those entries, as the solvers take it."""
        values: Any = self.constant.astype(dtype) if entries is None else entries
        if self.pattern is None:
            return values.reshape(self.shape)
        rows, columns = self.pattern
        return Sparse(values, rows, columns, (self.shape[0], self.shape[1]), by_rows=True)


def data_of(
    program: Any, rows: Rows, parts: Sequence[Part], linear_solver: str
) -> tuple[dict[str, Affine], bool]:
    """`Q`, `q`, `A`, `b` and the objective's `offset`, and whether the matrices are dense.

    CVXPY's `ParamConeProg` maps the parameters to the arrays `P`, `[q, offset]` and `[−A, b]`,
    each flattened by columns.
    """
    n = program.x.size
    m = rows.cones.size
    i, places, values = _coefficients(rows.coefficients)
    j = rows.variables[places]
    columns = rows.parameters[places]
    infinite = (j == n) & is_infinite_bound(rows.cones, i, values)
    kept = infinite | ~np.isin(i, i[infinite])
    values = np.where(infinite, np.sign(values), values)
    in_A = kept & (j < n)
    in_b = kept & (j == n)
    A = ((i * n + j)[in_A], columns[in_A], -values[in_A])
    b = (i[in_b], columns[in_b], values[in_b])

    flat, columns, values = _coefficients(program.q)
    in_q = flat < n
    q = (flat[in_q], columns[in_q], values[in_q])
    offset = (flat[~in_q] - n, columns[~in_q], values[~in_q])

    flat, columns, values = _coefficients(program.P)
    j, i = np.divmod(flat, n)
    Q = (np.r_[i * n + j, j * n + i], np.tile(columns, 2), np.tile(values / 2, 2))

    nonzeros = np.unique(A[0]).size + np.unique(Q[0]).size
    is_dense = n * (m + n) <= max(_SMALL, nonzeros / _DENSE_SHARE)
    is_dense = is_dense if linear_solver == "auto" else linear_solver == "dense"
    data = {
        "q": Affine((n,), *q, parts),
        "A": Affine((m, n), *A, parts, is_dense),
        "b": Affine((m,), *b, parts),
        "offset": Affine((), *offset, parts),
    }
    if values.size:
        data["Q"] = Affine((n, n), *Q, parts, is_dense)
    return data, is_dense


def _coefficients(tensor: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, the columns and the values of a tensor's non-zeros."""
    entries = sparse.coo_array((1, 1) if tensor is None else tensor)
    kept = entries.data != 0
    return entries.row[kept].astype(np.int64), entries.col[kept], entries.data[kept]
