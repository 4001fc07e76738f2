"""The dense solver in products of a vector and a matrix, so that a solve can be one CPU kernel."""

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.kernel import entry, kernels_available, with_entry
from osop_jax.backend.pytree import pytree
from osop_jax.linalg.solvers.dense import DenseSolver, shifted

_MOST_ROWS, _MOST_COLUMNS = 256, 64
_LANES = 8


def is_small(shape: tuple[int, int]) -> bool:
    """Whether, for an `A` of this shape, plain loops beat calls to LAPACK."""
    return kernels_available() and shape[0] <= _MOST_ROWS and shape[1] <= _MOST_COLUMNS


def _padded(size: int) -> int:
    return -(-size // _LANES) * _LANES


def _gram(A: Array, weights: Array) -> Array:
    """`Aᵀ diag(weights) A`, row by row. XLA's quickest product runs along a matrix's rows."""
    columns, n = lax.optimization_barrier(A.T), A.shape[1]

    def fill(j: Array, gram: Array) -> Array:
        return with_entry(gram, j, columns @ (weights * entry(columns, j)))

    return lax.fori_loop(0, n, fill, jnp.zeros((n, n), weights.dtype))


def _inverse_factor(H: Array) -> Array:
    """`L⁻¹`, where `LLᵀ = H`: Cholesky's row operations turn `[H, I]` into `[Lᵀ, L⁻¹]`."""
    n, width = len(H), _padded(2 * len(H))
    both = jnp.pad(H, ((0, 0), (0, width - n))) + (
        jnp.arange(width) == jnp.arange(n, 2 * n)[:, None]
    )

    def eliminate(j: Array, done: Array) -> Array:
        above = lax.dynamic_index_in_dim(done, j, 1, keepdims=False, allow_negative_indices=False)
        row = entry(both, j) - above @ done
        return with_entry(done, j, row * lax.rsqrt(entry(row, j)))

    blank = jnp.zeros((_padded(n), width), H.dtype)
    return lax.fori_loop(0, n, eliminate, blank)[:n, n : 2 * n]


@pytree
class SmallSolver(DenseSolver):
    """Keeps the inverse of the Cholesky factor."""

    def factor(self, shift: Array, weights: Array) -> tuple[Array, Array]:
        condensed = self.Q.matrix + _gram(self.A.matrix, weights)
        return _inverse_factor(shifted(condensed, shift, jitter=True)), weights

    def _divide(self, triangle: Array, b: Array) -> Array:
        return (triangle @ b) @ triangle
