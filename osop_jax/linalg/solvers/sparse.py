"""Sparse LDLᵀ of the quasi-definite KKT matrix, on the host."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg.lapack import dpotrf

from osop_jax.backend.control import when
from osop_jax.backend.cpu.host import Vectors, on_host
from osop_jax.backend.platform import on_cpu
from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core.arrays import epsilon
from osop_jax.linalg.matrices import Dense, Matrix
from osop_jax.linalg.solvers.base import KKTSolver
from osop_jax.linalg.solvers.cache import FACTORS, Triangle, require_qdldl
from osop_jax.linalg.sparse_matrix import Sparse, coordinates

# A token is 64 bits, held as two words so that it needs no 64-bit mode.
_TOKEN = jax.ShapeDtypeStruct((2,), np.int32)
_FLAG = jax.ShapeDtypeStruct((1,), np.bool_)

_SMALL = 8192  # In unknowns.
# Ordering an entry takes about as long as this many of LAPACK's operations.
_OPERATIONS_PER_ENTRY = 2000
_MOST_DENSE = 2048  # Such a block takes 32 MB.


def _matrix(vectors: Vectors) -> Triangle:
    return vectors[0].reshape(2, -1), vectors[1], vectors[2]


def _token(words: np.ndarray) -> int:
    return int.from_bytes(words.tobytes(), sys.byteorder, signed=True)


def _factor(out: np.ndarray, vectors: Vectors, member: int) -> None:
    # The batch's earlier members still need their factors.
    out.view(np.int64)[0] = FACTORS.factor(_matrix(vectors), spare=member)


def _solve(out: np.ndarray, vectors: Vectors, member: int) -> None:
    """The vectors are the matrix's three, its token and the right-hand side."""
    out[:] = FACTORS.solve(_token(vectors[3]), lambda: _matrix(vectors), vectors[4])


def _solve_if_kept(out: np.ndarray, vectors: Vectors, member: int) -> None:
    """The vectors are a token and the right-hand side. The last result is 1 if it is gone."""
    solution = FACTORS.solve_if_kept(_token(vectors[0]), vectors[1])
    out[:-1] = np.nan if solution is None else solution
    out[-1] = solution is None


def _test(out: np.ndarray, vectors: Vectors, member: int) -> None:
    out[0] = is_definite(_matrix(vectors))


@pytree
class SparseSolver(KKTSolver):
    """Factors `[Q + diag(shift), Aᵀ; A, −diag(1/weights)]`, in float64 whatever the data's type.

    A factor is a token into the host's cache, with the diagonal that can rebuild it.
    """

    Q: Matrix
    A: Matrix
    indices: Array
    values: Array

    @classmethod
    def of(cls, Q: Dense | Sparse, A: Dense | Sparse) -> "SparseSolver":
        """Lay out the entries of `Q` and `Aᵀ`."""
        require_qdldl()  # Here, since from inside a program the message would be buried.
        top = coordinates(Q)
        side = coordinates(A)
        # Both are transposed, so entries that are sorted by rows reach the host sorted by columns.
        indices = jnp.concatenate([top.cols, side.cols, top.rows, side.rows + Q.shape[0]])
        return cls(Q, A, indices, jnp.concatenate([top.values, side.values]))

    @property
    def regularisation(self) -> tuple[float, float]:
        return (1e-9, 1e-9) if epsilon(self.Q) < 1e-10 else (1e-6, 1e-6)

    @property
    def factor_cost(self) -> float:
        """The fill is not known when this is asked, but a small matrix seldom has much."""
        return 8 if sum(self.A.shape) <= _SMALL else 40

    def factor(self, shift: Array, weights: Array) -> tuple[Array, Array]:
        diagonal = jnp.concatenate([shift, jnp.maximum(-1 / weights, jnp.finfo(shift.dtype).min)])
        return on_host(_factor, _TOKEN, self.indices, self.values, diagonal), diagonal

    def solve(
        self, factor: tuple[Array, Array], r: Array, t: Array, guess: Array | None = None
    ) -> tuple[Array, Array]:
        token, diagonal = factor
        b = jnp.concatenate([r, t])

        def with_the_matrix(_: Array) -> Array:
            result = jax.ShapeDtypeStruct(b.shape, b.dtype)
            return on_host(_solve, result, self.indices, self.values, diagonal, token, b)

        if on_cpu():  # The host reads the matrix where it lies, and only if it must.
            both = with_the_matrix(b)
        else:  # Each argument is copied, so the matrix goes only if its factor has been evicted.
            found = on_host(_solve_if_kept, jax.ShapeDtypeStruct((b.size + 1,), b.dtype), token, b)
            both = when(found[-1] == 1, with_the_matrix, found[:-1])
        return both[: r.size], both[r.size :]

    def is_definite(self, shift: Array) -> Array:
        Q = coordinates(self.Q)  # type: ignore[arg-type]
        return on_host(_test, _FLAG, jnp.concatenate([Q.rows, Q.cols]), Q.values, shift)[0]


def is_definite(matrix: Triangle) -> bool:
    """Whether every eigenvalue is positive.

    Ordering a matrix costs far more than the two tests that settle most cases, so they come first.
    """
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
