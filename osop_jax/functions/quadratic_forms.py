"""Linear algebra for symmetric matrices: shifted solves, and a test of convexity."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core.arrays import all_finite, divide, epsilon, is_complex, max_abs
from osop_jax.functions.kinks import norm
from osop_jax.linalg import Dense, Operator, Sparse, as_operator
from osop_jax.linalg.operators import probe_vector
from osop_jax.linalg.real_form import RealForm

# A decomposition takes cubic time, so past this side a prox is found by iteration.
MAX_FACTORED_SIDE = 2000
# A sparse matrix is made dense only if it is then no larger than the largest square one.
_MAX_DENSIFIED_ENTRIES = MAX_FACTORED_SIDE**2
# Lanczos finds a small negative eigenvalue slowly. Each step costs one product and no memory.
_CURVATURE_STEPS = 200
# Forming a semidefinite matrix can round an eigenvalue below 0, by up to this many ε of the norm.
_NEGATIVE_ROUNDINGS = 100


@pytree
class SymmetricPart(Operator):
    """`(Q + Qᵀ)/2`."""

    Q: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.Q.shape

    @property
    def dtype(self) -> np.dtype:
        return self.Q.dtype

    def mv(self, x: Array) -> Array:
        return (self.Q.mv(x) + self.Q.rmv(x)) / 2

    def rmv(self, y: Array) -> Array:
        return self.mv(y)

    def to_dense(self) -> Array:
        matrix = self.Q.to_dense()
        return (matrix + matrix.T) / 2


def symmetric_part(matrix: Any, name: str, dtype: Any) -> Operator:
    """The operator for `(Q + Qᵀ)/2`, formed once where the entries are at hand.

    For a complex `Q` it is the real form of `(Q + Qᴴ)/2`.
    """
    Q = as_operator(matrix, name, dtype)
    if Q.shape[0] != Q.shape[1]:
        raise ValueError(f"`{name}` must be square, but has shape {Q.shape}.")
    if is_complex(Q):
        return SymmetricPart(RealForm(Q))
    if scipy.sparse.issparse(matrix):
        matrix = matrix.astype(dtype)
        return as_operator((matrix + matrix.T) / 2, name, dtype)
    if isinstance(Q, Dense):
        return Dense((Q.matrix + Q.matrix.T) / 2)
    return SymmetricPart(Q)


def can_factor(A: Operator) -> bool:
    """Whether the entries are stored, and few enough to decompose."""
    A = A.Q if isinstance(A, SymmetricPart) else A
    m, n = A.shape
    A = A.A if isinstance(A, RealForm) else A
    stored = isinstance(A, Dense) or (isinstance(A, Sparse) and m * n <= _MAX_DENSIFIED_ENTRIES)
    return stored and 0 < min(m, n) <= MAX_FACTORED_SIDE


def scale_rows(factors: Array, x: Array) -> Array:
    """`diag(factors) x`, for a vector or a matrix `x`."""
    return (factors if x.ndim == 1 else factors[:, None]) * x


@pytree
class Spectrum:
    """The eigendecomposition of a symmetric matrix `S`. It carries no derivative."""

    values: Array
    vectors: Dense

    @staticmethod
    def of(matrix: Array) -> "Spectrum":
        values, vectors = jnp.linalg.eigh(lax.stop_gradient(matrix))
        lowest = -_NEGATIVE_ROUNDINGS * epsilon(values) * max_abs(values)
        values = jnp.where(values >= lowest, jnp.maximum(values, 0), values)
        return Spectrum(values, Dense(vectors))

    @staticmethod
    def of_gram(B: Array) -> "Spectrum":
        """That of `BᵀB` for a tall `B`. Forming the product would round small eigenvalues away."""
        R = jnp.linalg.qr(lax.stop_gradient(B), mode="r")
        # The decomposition is kept from data that is not finite, and NaN is put back after it.
        finite = all_finite(R)
        _, roots, rows = jnp.linalg.svd(jnp.where(finite, R, 0))
        return Spectrum(jnp.where(finite, roots**2, jnp.nan), Dense(rows.T))

    def resolve(self, gamma: Array, b: Array) -> Array:
        """`(I + γS)⁻¹ b`."""
        factors = 1 / (1 + gamma * self.values)
        return self.vectors.mv(scale_rows(factors, self.vectors.rmv(b)))


def is_semidefinite(Q: Operator) -> Array:
    """False if a symmetric matrix has an eigenvalue that is negative beyond rounding.

    A matrix that cannot be factored is searched by Lanczos, which may miss a slightly negative one.
    """
    Q = lax.stop_gradient(Q)
    slack = _NEGATIVE_ROUNDINGS * epsilon(Q)
    if not Q.shape[0]:
        return jnp.asarray(True)
    matrix = Q.to_dense() if can_factor(Q) else _tridiagonalise(Q)
    row_sums = jnp.sum(jnp.abs(matrix), axis=1)
    matrix = divide(matrix, max_abs(row_sums))  # The largest bounds every eigenvalue.
    shifted = matrix + slack * jnp.eye(len(matrix), dtype=matrix.dtype)
    # JAX's Cholesky factor is NaN unless the matrix is definite.
    return jnp.all(jnp.isfinite(jnp.linalg.cholesky(shifted)))


def _tridiagonalise(Q: Operator) -> Array:
    """The Lanczos matrix, whose eigenvalues lie between the extreme ones of `Q`."""

    def extend(carry: tuple[Array, Array, Array], _: None) -> tuple[Any, Any]:
        previous, v, beta = carry
        w = Q.mv(v) - beta * previous
        alpha = v @ w
        w = w - alpha * v
        beta = norm(w)
        # A smaller remainder is mostly rounding, so the recurrence ends there.
        breakdown = epsilon(w) ** 0.5 * jnp.abs(alpha)
        beta = jnp.where(beta > breakdown, beta, 0)
        following = jnp.where(beta > 0, divide(w, beta), 0)
        return (v, following, beta), (alpha, beta)

    start = probe_vector(Q.shape[0], Q.dtype)
    carry = jnp.zeros_like(start), start / norm(start), jnp.zeros((), Q.dtype)
    steps = min(Q.shape[0], _CURVATURE_STEPS)
    _, (alphas, betas) = lax.scan(extend, carry, length=steps)
    betas = betas[:-1]
    return jnp.diag(alphas) + jnp.diag(betas, -1) + jnp.diag(betas, 1)
