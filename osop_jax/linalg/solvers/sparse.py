"""Sparse LDLᵀ of the quasi-definite KKT matrix, on the host."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.backend.cpu.host import Vectors, on_host
from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core.arrays import epsilon
from osop_jax.linalg.operators import Dense, Operator
from osop_jax.linalg.solvers.base import KKTSolver
from osop_jax.linalg.solvers.cache import FACTORS, Matrix
from osop_jax.linalg.solvers.definite import is_definite
from osop_jax.linalg.solvers.entries import coordinates
from osop_jax.linalg.sparse_operator import Sparse

# A token is 64 bits, held as two words so that it needs no 64-bit mode.
_TOKEN = jax.ShapeDtypeStruct((2,), np.int32)
_FLAG = jax.ShapeDtypeStruct((1,), np.bool_)

_SMALL = 8192  # In unknowns.


def _matrix(vectors: Vectors) -> Matrix:
    return vectors[0].reshape(2, -1), vectors[1], vectors[2]


def _factor(out: np.ndarray, vectors: Vectors, member: int) -> None:
    # The batch's earlier members still need their factors.
    out.view(np.int64)[0] = FACTORS.factor(_matrix(vectors), spare=member)


def _solve(out: np.ndarray, vectors: Vectors, member: int) -> None:
    """The vectors are the matrix's three, its token and the right-hand side."""
    token = int.from_bytes(vectors[3].tobytes(), sys.byteorder, signed=True)
    out[:] = FACTORS.solve(token, lambda: _matrix(vectors), vectors[4])


def _test(out: np.ndarray, vectors: Vectors, member: int) -> None:
    out[0] = is_definite(_matrix(vectors))


@pytree
class SparseSolver(KKTSolver):
    """Factors `[Q + diag(shift), Aᵀ; A, −diag(1/weights)]`, in float64 whatever the data's type.

    A factor is a token into the host's cache, with the diagonal that can rebuild it.
    """

    Q: Operator
    A: Operator
    indices: Array
    values: Array

    @classmethod
    def of(cls, Q: Dense | Sparse, A: Dense | Sparse) -> "SparseSolver":
        """Lay out the entries of `Q` and `Aᵀ`."""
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
        result = jax.ShapeDtypeStruct(b.shape, b.dtype)
        both = on_host(_solve, result, self.indices, self.values, diagonal, token, b)
        return both[: r.size], both[r.size :]

    def is_definite(self, shift: Array) -> Array:
        Q = coordinates(self.Q)  # type: ignore[arg-type]
        return on_host(_test, _FLAG, jnp.concatenate([Q.rows, Q.cols]), Q.values, shift)[0]
