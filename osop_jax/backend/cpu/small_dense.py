"""Gram matrices and factorisations of small dense matrices, in forms that a kernel can hold.

A kernel can call neither LAPACK nor a product of two matrices, so there they are loops over
products of a matrix and a vector.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from osop_jax.backend.control import barrier
from osop_jax.backend.cpu.kernel import entry, is_in_a_kernel, kernels_available, with_entry

# Rows are padded to whole vector registers, so that their loops need no remainder.
_LANES = 8
# A sum takes this many rows at a time, to share the cost of reading and writing itself.
_ROWS = 4
# Past this order, reading a matrix again for each column costs more than a kernel saves.
_MOST_IN_CACHE = 128


def weighted_gram(A: Array, weights: Array) -> Array:
    """`Aᵀ diag(weights) A`."""
    if not kernels_available():
        return (A.T * weights) @ A
    columns = barrier(A.T)  # XLA's quickest product runs along a matrix's rows.
    n = A.shape[1]

    def fill(j: Array, gram: Array) -> Array:
        return with_entry(gram, j, columns @ (weights * entry(columns, j)))

    return lax.fori_loop(0, n, fill, jnp.zeros((n, n), weights.dtype))


def scaled_gram(A: Array, roots: Array | None) -> Array:
    """The Gram matrix of `diag(roots) A`, or of `A`. It may be of any size."""
    if is_in_a_kernel():
        return weighted_gram(A, jnp.ones(len(A), A.dtype) if roots is None else roots**2)
    scaled = A if roots is None else roots[:, None] * A
    return lax.dot_general(scaled, scaled, (((0,), (0,)), ((), ())))


def shared_product(H: Array, d: Array) -> Array:
    """`Hd` for a symmetric `H`. A longer `d` stands for a matrix, row after row."""
    if d.size == len(H):
        return H @ d
    rows = d.reshape(len(H), -1)
    if is_in_a_kernel() and len(H) <= _MOST_IN_CACHE:
        return lax.map(lambda column: H @ column, rows.T).T.ravel()
    return (H @ rows).ravel()


def inverse_cholesky(H: Array) -> Array:
    """`L⁻¹`, where `LLᵀ = H`. It holds NaN unless `H` is positive definite."""
    n = len(H)
    if not kernels_available():
        lower = lax.linalg.cholesky(H, symmetrize_input=False)
        return solve_triangular(lower, jnp.eye(n, dtype=H.dtype), lower=True)

    # Cholesky's row operations turn `[H, I]` into `[Lᵀ, L⁻¹]`.
    width = padded(2 * n)
    identity = jnp.arange(width) == jnp.arange(n, 2 * n)[:, None]
    both = jnp.pad(H, ((0, 0), (0, width - n))) + identity

    def eliminate(j: Array, done: Array) -> Array:
        above = lax.dynamic_index_in_dim(done, j, 1, keepdims=False, allow_negative_indices=False)
        row = entry(both, j) - above @ done
        return with_entry(done, j, row * lax.rsqrt(entry(row, j)))

    blank = jnp.zeros((padded(n), width), H.dtype)
    return lax.fori_loop(0, n, eliminate, blank)[:n, n : 2 * n]


def padded(size: int) -> int:
    """The next size that fills whole vector registers."""
    return -(-size // _LANES) * _LANES


def diagonal_of(matrix: Array) -> Array:
    """`jnp.diagonal`, which itself chooses by platform, and so cannot be in a kernel."""
    places = jnp.arange(len(matrix))
    return jnp.asarray(matrix).at[places, places].get(mode="promise_in_bounds")


def definite_inverse(H: Array) -> Array:
    """`H⁻¹`. It holds NaN unless `H` is positive definite."""
    root = inverse_cholesky(H)
    return weighted_gram(root, jnp.ones(len(H), H.dtype))


def sum_of_squares(scales: Array, rows: Array, column: Array, count: Array) -> Array:
    """One column of `Σ scales[i] rows[i] rows[i]ᵀ`, over the first `count` rows. All are finite."""
    if not kernels_available():
        return jnp.where(jnp.arange(scales.size) < count, scales * rows[:, column], 0) @ rows

    def add(trip: Array, total: Array) -> Array:
        for offset in range(_ROWS):
            i = _ROWS * trip + offset
            factor = entry(scales, i) * lax.dynamic_slice(rows, (i, column), (1, 1))[0, 0]
            total += jnp.where(i < count, factor, 0) * entry(rows, i)
        return total

    trips = (count + _ROWS - 1) // _ROWS
    return lax.fori_loop(jnp.int32(0), trips, add, jnp.zeros(rows.shape[1], rows.dtype))
