"""Cholesky's factorisation of the condensed matrix, in pure JAX."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from osop_jax.backend.control import barrier
from osop_jax.backend.cpu.small_dense import inverse_cholesky, weighted_gram
from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core.arrays import all_finite, epsilon
from osop_jax.linalg.matrices import Dense
from osop_jax.linalg.solvers.base import KKTSolver

# A factorisation does far more arithmetic than a solve, but much more quickly.
_VARIABLES_PER_SOLVE = 20
# Up to this size the matrices stay in cache, and a call to LAPACK costs more than its arithmetic.
_MOST_ROWS = 256
_MOST_COLUMNS = 64


def _shifted(matrix: Array, shift: Array, *, jitter: bool = False) -> Array:
    """`matrix + diag(shift)`. A `jitter` of a few roundings keeps a singular one factorable."""
    inflation = 1 + 8 * epsilon(shift) * jitter
    on_diagonal = jnp.arange(shift.size) == jnp.arange(shift.size)[:, None]
    return jnp.where(on_diagonal, inflation * matrix + shift, matrix)


def _cholesky(matrix: Array) -> Array:
    """The lower factor. The transpose costs nothing, and spares a copy into column-major order."""
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


@pytree
class DenseSolver(KKTSolver):
    """Eliminates `ν`, and factors `Q + diag(shift) + Aᵀ diag(weights) A`."""

    Q: Dense
    A: Dense

    @property
    def regularisation(self) -> tuple[float, float]:
        return (1e-11, 1e-8) if epsilon(self.Q) < 1e-10 else (1e-6, 1e-4)

    @property
    def factor_cost(self) -> float:
        return self.Q.shape[0] / _VARIABLES_PER_SOLVE

    def factor(self, shift: Array, weights: Array) -> tuple[Array, Array]:
        A = self.A.matrix
        condensed = self.Q.matrix + barrier(A.T * weights) @ A
        return _cholesky(_shifted(condensed, shift, jitter=True)), weights

    def solve(
        self, factor: tuple[Array, Array], r: Array, t: Array, guess: Array | None = None
    ) -> tuple[Array, Array]:
        triangle, weights = factor
        x = self._divide(triangle, r + self.A.apply_transpose(weights * t))
        return x, weights * (self.A.apply(x) - t)

    def _divide(self, triangle: Array, b: Array) -> Array:
        return cho_solve((triangle, True), b)

    def is_definite(self, shift: Array) -> Array:
        return all_finite(jnp.diagonal(_cholesky(_shifted(self.Q.matrix, shift))))


def is_small(shape: tuple[int, int]) -> bool:
    """Whether `SmallSolver` suits an `A` of this shape."""
    return shape[0] <= _MOST_ROWS and shape[1] <= _MOST_COLUMNS


@pytree
class SmallSolver(DenseSolver):
    """Keeps the inverse of the Cholesky factor, so that a solve is two products.

    On a CPU those can be part of one kernel, and on a GPU they need no call to a library.
    """

    def factor(self, shift: Array, weights: Array) -> tuple[Array, Array]:
        condensed = self.Q.matrix + weighted_gram(self.A.matrix, weights)
        return inverse_cholesky(_shifted(condensed, shift, jitter=True)), weights

    def _divide(self, triangle: Array, b: Array) -> Array:
        return (triangle @ b) @ triangle
