"""Two steps of a small dense factorisation, in forms that a single kernel can hold.

A kernel can call neither LAPACK nor a product of two matrices, so there they are loops over
products of a matrix and a vector.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from osop_jax.backend.barrier import barrier
from osop_jax.backend.kernel import entry, kernels_available, with_entry

# Rows are padded to whole vector registers, so that their loops need no remainder.
_LANES = 8


def weighted_gram(A: Array, weights: Array) -> Array:
    """`Aᵀ diag(weights) A`."""
    if not kernels_available():
        return (A.T * weights) @ A
    columns = barrier(A.T)  # XLA's quickest product runs along a matrix's rows.
    n = A.shape[1]

    def fill(j: Array, gram: Array) -> Array:
        return with_entry(gram, j, columns @ (weights * entry(columns, j)))

    return lax.fori_loop(0, n, fill, jnp.zeros((n, n), weights.dtype))


def inverse_cholesky(H: Array) -> Array:
    """`L⁻¹`, where `LLᵀ = H`. It holds NaN unless `H` is positive definite."""
    n = len(H)
    if not kernels_available():
        lower = lax.linalg.cholesky(H, symmetrize_input=False)
        return solve_triangular(lower, jnp.eye(n, dtype=H.dtype), lower=True)

    # Cholesky's row operations turn `[H, I]` into `[Lᵀ, L⁻¹]`.
    width = _padded(2 * n)
    identity = jnp.arange(width) == jnp.arange(n, 2 * n)[:, None]
    both = jnp.pad(H, ((0, 0), (0, width - n))) + identity

    def eliminate(j: Array, done: Array) -> Array:
        above = lax.dynamic_index_in_dim(done, j, 1, keepdims=False, allow_negative_indices=False)
        row = entry(both, j) - above @ done
        return with_entry(done, j, row * lax.rsqrt(entry(row, j)))

    blank = jnp.zeros((_padded(n), width), H.dtype)
    return lax.fori_loop(0, n, eliminate, blank)[:n, n : 2 * n]


def _padded(size: int) -> int:
    return -(-size // _LANES) * _LANES
