"""The cones of positive semidefinite matrices, symmetric or Hermitian. Each is its own dual.

A matrix is stored as its lower triangle by columns, with the entries off the diagonal times √2, so
that the vectors have the inner product of the matrices. In a Hermitian one, each of those entries
fills two rows: its real part, and then its imaginary part.

Between the rows and a Hermitian matrix lies its "real square", which holds the real parts on and
above the diagonal, and the imaginary parts below. A symmetric matrix is its own.

Newton's steps use Nesterov and Todd's scaling. See M. J. Todd, K. C. Toh and R. H. Tütüncü, "On the
Nesterov-Todd direction in semidefinite programming", SIAM Journal on Optimization, 1998.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.cones.base import (
    Batch,
    Group,
    Linear,
    Move,
    Padding,
    ScaledPair,
    moved,
    root_stiffness,
    similar_sizes,
)
from osop_jax.core.arrays import as_array, divide, dtype_for, float_dtype
from osop_jax.functions.decompositions import onto_semidefinite, rounding_of, scaled_eigh

__all__ = ["to_matrix", "to_vector"]

MAX_PSD_ORDER = 4000
"""The largest order of a PSD block. At this order each iteration takes many seconds."""

_MOST_BATCHES = 4  # Each adds about a second to the compilation of a solve.


def length_of(order: Any, hermitian: bool = False) -> Any:
    """How many rows a block of this order fills."""
    return order * order if hermitian else order * (order + 1) // 2


def row_of(i: Any, j: Any, order: Any, hermitian: bool = False) -> Any:
    """The row, within its block, that holds the entry `(i, j)` of the real square."""
    column = np.minimum(i, j)
    depth = np.abs(i - j)
    above = length_of(order, hermitian) - length_of(order - column, hermitian)
    return above + (2 * depth - (i < j) if hermitian else depth)


def entry_of(row: np.ndarray, order: int, hermitian: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `row_of`. Only an imaginary part has `i > j`."""
    diagonal = row_of(np.arange(order), np.arange(order), order, hermitian)
    column = np.searchsorted(diagonal, row, side="right") - 1
    past = row - diagonal[column]
    if not hermitian:
        return column, column + past
    depth = (past + 1) // 2
    is_real = past % 2 == 1
    return column + depth * ~is_real, column + depth * is_real


def weight_of(i: Any, j: Any) -> np.ndarray:
    """The factor from the entry `(i, j)` to its row."""
    return np.where(i == j, 1.0, math.sqrt(2))


def from_square(R: Array, hermitian: bool) -> Array:
    """The matrices that have these real squares."""
    if not hermitian:
        return R
    below = jnp.tril(R, -1)
    return lax.complex(jnp.triu(R) + jnp.triu(R, 1).mT, below - below.mT)


def to_square(X: Array) -> Array:
    """The real squares of symmetric or Hermitian matrices."""
    return jnp.triu(X.real) + jnp.tril(X.imag, -1) if jnp.iscomplexobj(X) else X


def adjoint(X: Array) -> Array:
    """The conjugate transpose of each matrix."""
    return jnp.conj(X).mT


def product(*matrices: Array) -> Array:
    """The matrix product. XLA multiplies the real and imaginary parts in half of its own time."""

    def times(A: Array, B: Array) -> Array:
        if not jnp.iscomplexobj(A):
            return A @ B
        return lax.complex(A.real @ B.real - A.imag @ B.imag, A.real @ B.imag + A.imag @ B.real)

    return functools.reduce(times, matrices)


def to_vector(matrix: Any, *, hermitian: bool = False) -> Array:
    """The rows of a PSD block that hold a matrix's symmetric part. Leading axes are a batch.

    With `hermitian`, the rows of a `complex_psd` block that hold its Hermitian part.
    """
    dtype = dtype_for(1j if hermitian else 1.0, float_dtype(matrix))
    X = jnp.asarray(as_array(matrix, "matrix", dtype))
    if X.ndim < 2 or X.shape[-1] != X.shape[-2]:
        raise ValueError(f"`matrix` must be square, but has shape {X.shape}.")
    order = X.shape[-1]
    i, j = entry_of(np.arange(length_of(order, hermitian)), order, hermitian)
    entries = to_square(X / 2 + adjoint(X) / 2)[..., i, j]
    return entries * jnp.broadcast_to(weight_of(i, j).astype(entries.dtype), entries.shape)


def to_matrix(vector: Any, *, hermitian: bool = False) -> Array:
    """The symmetric matrix that the rows of a PSD block hold. Leading axes are a batch.

    With `hermitian`, the Hermitian matrix that the rows of a `complex_psd` block hold.
    """
    v = jnp.asarray(as_array(vector, "vector", float_dtype(vector)))
    order = math.isqrt((1 if hermitian else 2) * v.shape[-1]) if v.ndim else 0
    if v.ndim == 0 or length_of(order, hermitian) != v.shape[-1]:
        raise ValueError(
            f"`vector` must have {'n²' if hermitian else 'n(n + 1)/2'} entries for a matrix of "
            f"order n, but has shape {v.shape}. Pass the rows of one PSD block."
        )
    i, j = np.indices((order, order))
    R = v[..., row_of(i, j, order, hermitian)]
    return from_square(R / jnp.broadcast_to(weight_of(i, j).astype(v.dtype), R.shape), hermitian)


class Semidefinite(Group):
    """PSD cones of any orders. A border of zeros stays zero, and changes nothing within it."""

    def __init__(self, orders: Sequence[int], hermitian: bool = False) -> None:
        sizes = np.array(orders)
        self.hermitian = hermitian
        self.lengths = length_of(sizes, hermitian)
        starts = np.cumsum(self.lengths) - self.lengths
        self.weights = np.full(self.lengths.sum(), math.sqrt(2))
        self.orders = []
        rows = []
        for members in similar_sizes(sizes, degree=3, most=_MOST_BATCHES):
            order = sizes[members, None, None]
            i, j = np.indices((order.max(), order.max()), sparse=True)
            held = np.maximum(i, j) < order
            batch = np.where(held, starts[members, None, None] + row_of(i, j, order, hermitian), -1)
            self.weights[batch[held & (i == j)]] = 1
            self.orders.append(sizes[members])
            rows.append(batch)
        self.padding = Padding(rows)

    def _on_squares(self, function: Callable[..., Array]) -> Callable[..., Array]:
        """A function of matrices, as one of their real squares."""
        return lambda *Rs: to_square(function(*(from_square(R, self.hermitian) for R in Rs)))

    def nearest(self, v: Array, dual: bool) -> Array:
        weights = self.weights.astype(v.dtype)
        return weights * self.padding.map(self._on_squares(onto_semidefinite), v / weights)

    def linearize(self, v: Array) -> Linear:
        weights = self.weights.astype(v.dtype)

        def on_batch(R: Array) -> Linear:
            return self._on_squares(_linearize(from_square(R, self.hermitian)))

        jacobian = self.padding.linearize(on_batch, lax.stop_gradient(v) / weights)
        return lambda direction: weights * jacobian(direction / weights)

    def tangent(self, v: Array, direction: Array) -> Array:
        weights = self.weights.astype(v.dtype)
        tangent = self._on_squares(_tangent)
        return weights * self.padding.map(tangent, v / weights, direction / weights)

    def batches(self, first: int) -> list[Batch]:
        pairs = zip(self.padding.rows, self.orders, strict=True)
        return [SemidefiniteBatch(moved(R, first), orders, self.hermitian) for R, orders in pairs]


def _slopes(values: Array) -> Array:
    """The divided differences of `max(λ, 0)`. Written with sums, they have no gap to divide by."""
    # An eigenvalue within rounding of zero counts as zero, as in the projection's own derivative.
    positive = jnp.where(values > rounding_of(values, values.shape[1:]), values, 0)
    return divide(_pair_sums(positive), _pair_sums(positive - jnp.minimum(values, 0)))


def _linearize(X: Array) -> Linear:
    """In the basis of eigenvectors, it scales each entry by its slope."""
    _, values, U = scaled_eigh(X)
    slopes = _slopes(values)
    return lambda D: product(U, slopes * product(adjoint(U), D, U), adjoint(U))


def _tangent(X: Array, D: Array) -> Array:
    return jax.jvp(onto_semidefinite, (X,), (D,))[1]


class Congruence(NamedTuple):
    """The `Root` that takes a matrix `V` to `GᴴVG`, entry by entry times `factors` if given."""

    G: Array
    factors: Array | None = None

    @property
    def W(self) -> Array:
        """If there are no factors, the stiffness takes `V` to `WVW`."""
        return product(self.G, adjoint(self.G))

    def apply(self, V: Array) -> Array:
        return _rows(self._weighted(product(adjoint(self.G), self._matrix(V), self.G)))

    def transposed(self, V: Array) -> Array:
        return _rows(product(self.G, self._weighted(self._matrix(V)), adjoint(self.G)))

    def stiffness(self, V: Array) -> Array:
        """`TᵀT v`, in half of the products if there are no factors."""
        if self.factors is not None:
            return self.transposed(self.apply(V))
        W = self.W
        return _rows(product(W, self._matrix(V), W))

    def _matrix(self, V: Array) -> Array:
        return to_matrix(V, hermitian=jnp.iscomplexobj(self.G))

    def _weighted(self, X: Array) -> Array:
        return X if self.factors is None else self.factors * X


def _rows(X: Array) -> Array:
    return to_vector(X, hermitian=jnp.iscomplexobj(X))


def _diagonal(values: Array) -> Array:
    return values[:, :, None] * jnp.eye(values.shape[1], dtype=values.dtype)


def _pair_sums(values: Array) -> Array:
    return values[:, :, None] + values[:, None, :]


def _cholesky(X: Array) -> Array:
    return lax.linalg.cholesky(X, symmetrize_input=False)


class SemidefiniteBatch(Batch):
    """Matrices of the given orders, with the barrier `−log det Y`.

    Attributes:
        squares: The row of the program that each entry of the real squares holds, or −1.
        entries: The `i` and the `j` of each column of `rows`.
    """

    def __init__(self, squares: np.ndarray, orders: np.ndarray, hermitian: bool) -> None:
        self.squares = squares
        self.hermitian = hermitian
        self.degree = int(orders.sum())
        self.order = int(orders.max())
        self.entries = entry_of(np.arange(length_of(self.order, hermitian)), self.order, hermitian)
        self.rows = squares[:, *self.entries]
        self.is_padding = np.arange(self.order) >= orders[:, None]

    def centre(self) -> np.ndarray:
        i, j = self.entries
        return ((i == j) & (self.rows >= 0)).astype(float)

    def _matrices(self, V: Array) -> Array:
        return to_matrix(V, hermitian=self.hermitian)

    def _diagonal_rows(self, values: Array) -> Array:
        """The rows of diagonal matrices."""
        i, j = self.entries
        return jnp.where(i == j, values[:, i.astype(np.int32)], 0)

    def filled(self, V: Array, value: Array | float) -> Array:
        """The matrices, with a value on the diagonal of their padding."""
        return self._matrices(V) + value * _diagonal(jnp.asarray(self.is_padding, V.dtype))

    def shadow(self, Y: Array) -> Array:
        return _rows(jnp.linalg.inv(self.filled(Y, 1)))

    def scale(self, S: Array, Y: Array) -> ScaledPair:
        L = _cholesky(self.filled(Y, 1))
        # The padding's eigenvalues are −1, and so come first. `G` drops their vectors.
        squares, U = jnp.linalg.eigh(product(adjoint(L), self.filled(S, -1), L))
        dropped = self.is_padding[:, ::-1]
        values = jnp.where(dropped, 0, jnp.sqrt(squares))
        inverse = jnp.where(dropped, 0, 1 / values)
        root = Congruence(product(L, U) * jnp.sqrt(inverse)[:, None, :])
        return ScaledPair(root, self._diagonal_rows(values), self._diagonal_rows(inverse), values)

    def follow(self, at: ScaledPair, move: Move) -> tuple[Array, Array]:
        dS = product(adjoint(at.root.G), self._matrices(move.s), at.root.G)
        dY = self._matrices(move.scaled_y)
        whiten = divide(1, jnp.sqrt(at.kept))
        both = jnp.stack([dS, dY]) * whiten[:, :, None] * whiten[:, None, :]
        rate = jnp.maximum(-jnp.min(jnp.linalg.eigvalsh(both, symmetrize_input=False)), 0)
        # The rows hold the Hermitian part, which makes this a Jordan product.
        return rate, _rows(product(dS, dY) * divide(2, _pair_sums(at.kept)))

    def linearize(self, V: Array, softness: float) -> Congruence:
        values, U = jnp.linalg.eigh(self._matrices(V), symmetrize_input=False)
        return Congruence(U, root_stiffness(_slopes(values), softness))

    def is_strict(self, S: Array, Y: Array, margin: Array) -> Array:
        shifted = self.filled(S + Y, 2 * margin + 1) - margin * jnp.eye(self.order, dtype=S.dtype)
        return jnp.isfinite(_cholesky(shifted)[:, -1, -1])
