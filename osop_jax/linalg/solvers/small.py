"""The dense solver in products of a vector and a matrix, so that a solve can be one CPU kernel."""

from jax import Array

from osop_jax.backend.cpu.small_dense import inverse_cholesky, weighted_gram
from osop_jax.backend.tracing.pytree import pytree
from osop_jax.linalg.solvers.dense import DenseSolver, shifted

# Up to this size the matrices stay in cache, and a call to LAPACK costs more than its arithmetic.
_MOST_ROWS = 256
_MOST_COLUMNS = 64


def is_small(shape: tuple[int, int]) -> bool:
    """Whether `SmallSolver` suits an `A` of this shape."""
    return shape[0] <= _MOST_ROWS and shape[1] <= _MOST_COLUMNS


@pytree
class SmallSolver(DenseSolver):
    """Keeps the inverse of the Cholesky factor."""

    def factor(self, shift: Array, weights: Array) -> tuple[Array, Array]:
        condensed = self.Q.matrix + weighted_gram(self.A.matrix, weights)
        return inverse_cholesky(shifted(condensed, shift, jitter=True)), weights

    def _divide(self, triangle: Array, b: Array) -> Array:
        return (triangle @ b) @ triangle
