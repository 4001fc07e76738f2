"""Cholesky's factorisation of the condensed matrix, in pure JAX."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from osop_jax._arrays import all_finite, epsilon
from osop_jax._pytree import pytree
from osop_jax.linalg.operators import Dense
from osop_jax.linalg.solvers.base import KKTSolver

_SMALL = 100


def _cholesky(matrix: Array, shift: Array, inflation: float = 1) -> Array:
    """The lower factor. The transpose costs nothing, and spares a copy into column-major order."""
    shifted = jnp.where(jnp.eye(shift.size, dtype=bool), inflation * matrix + shift, matrix)
    return lax.linalg.cholesky(shifted.T, symmetrize_input=False)


@pytree
class DenseSolver(KKTSolver):
    """Eliminates `ν`, and factors `Q + diag(shift) + Aᵀ diag(weights) A`."""

    Q: Dense
    A: Dense

    @property
    def regularisation(self) -> tuple[float, float]:
        return (1e-11, 1e-8) if epsilon(self.Q) < 1e-10 else (1e-6, 1e-4)

    @property
    def factors_cheaply(self) -> bool:
        return self.Q.shape[0] <= _SMALL

    def factor(self, shift: Array, weights: Array) -> tuple[Array, Array]:
        A = self.A.matrix
        condensed = self.Q.matrix + lax.optimization_barrier(A.T * weights) @ A
        # A few rounding errors on the diagonal keep a singular matrix from breaking down.
        return _cholesky(condensed, shift, 1 + 8 * epsilon(shift)), weights

    def solve(
        self, factor: tuple[Array, Array], r: Array, t: Array, guess: Array | None = None
    ) -> tuple[Array, Array]:
        triangle, weights = factor
        x = self._divide(triangle, r + self.A.rmv(weights * t))
        return x, weights * (self.A.mv(x) - t)

    def _divide(self, triangle: Array, b: Array) -> Array:
        return cho_solve((triangle, True), b)

    def is_definite(self, shift: Array) -> Array:
        return all_finite(jnp.diagonal(_cholesky(self.Q.matrix, shift)))
