"""The dense solver in products of a vector and a matrix, so that a solve can be one CPU kernel."""

import jax.numpy as jnp
from jax import Array, lax

from osop_jax._arrays import epsilon
from osop_jax._kernel import entry, kernels_available, with_entry
from osop_jax._pytree import pytree
from osop_jax.linalg.solvers.dense import DenseSolver

_MOST_ROWS, _MOST_COLUMNS = 256, 64


def is_small(shape: tuple[int, int]) -> bool:
    """Whether, for an `A` of this shape, plain loops beat calls to LAPACK."""
    return kernels_available() and shape[0] <= _MOST_ROWS and shape[1] <= _MOST_COLUMNS


def _column(matrix: Array, j: Array) -> Array:
    return lax.dynamic_index_in_dim(matrix, j, 1, keepdims=False, allow_negative_indices=False)


@pytree
class SmallSolver(DenseSolver):
    """Keeps `L⁻¹`, where `LLᵀ` is the condensed matrix `H`."""

    def factor(self, shift: Array, weights: Array) -> tuple[Array, Array]:
        """Row operations turn `[H, I]` into `[Lᵀ, L⁻¹]`. Each row of `H` is made when needed."""
        Q, A, n = self.Q.matrix, self.A.matrix, shift.size

        def eliminate(j: Array, done: Array) -> Array:
            row, unit = entry(Q, j) + (weights * _column(A, j)) @ A, jnp.arange(n) == j
            row = jnp.where(unit, (1 + 8 * epsilon(shift)) * row + shift, row)
            row = jnp.concatenate([row, unit.astype(row.dtype)]) - _column(done, j) @ done
            return with_entry(done, j, row * lax.rsqrt(entry(row, j)))

        return lax.fori_loop(0, n, eliminate, jnp.zeros((n, 2 * n), shift.dtype))[:, n:], weights

    def _divide(self, triangle: Array, b: Array) -> Array:
        return (triangle @ b) @ triangle
