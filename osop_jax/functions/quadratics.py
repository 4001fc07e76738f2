"""Quadratics that are given by their matrix, with shifted solves and a test of convexity."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core.arrays import (
    all_finite,
    as_vector,
    divide,
    dtype_for,
    epsilon,
    float_dtype,
    is_complex,
    max_abs,
)
from osop_jax.functions.base import Function
from osop_jax.functions.newton import Smooth, direct_prox
from osop_jax.functions.points import as_step, number, require_shape
from osop_jax.functions.templates import OnParts, also_complex
from osop_jax.linalg import Dense, Matrix, Sparse, as_operator, largest_eigenvalue
from osop_jax.linalg.krylov import lanczos, solve_definite
from osop_jax.linalg.matrices import RealForm, SymmetricPart, to_parts

# A decomposition takes cubic time, so past this side a prox is found by iteration.
MAX_FACTORED_SIDE = 2000
# A sparse matrix is made dense only if it is then no larger than the largest square one.
_MAX_DENSIFIED_ENTRIES = MAX_FACTORED_SIDE**2
# Lanczos finds a small negative eigenvalue slowly. Each step costs one product and no memory.
_CURVATURE_STEPS = 200
# Forming a semidefinite matrix can round an eigenvalue below 0, by up to this many ε of the norm.
_NEGATIVE_ROUNDINGS = 100


def _holds_one_triangle(Q: Matrix) -> Any:
    """Whether it stores entries on just one side of its diagonal. NumPy input stays on the host."""
    if isinstance(Q, Dense):
        values = Q.matrix
        rows, cols = values.__array_namespace__().indices(Q.shape, sparse=True)
    elif isinstance(Q, Sparse):
        values, rows, cols = Q.values, Q.rows, Q.cols
    else:
        return np.False_
    stored = values != 0
    return (stored & (rows < cols)).any() != (stored & (rows > cols)).any()


def _symmetric_part(Q: Matrix, given: Any) -> Matrix:
    """The operator for `(Q + Qᵀ)/2`, formed once where the entries are at hand.

    For a complex `Q` it is the real form of `(Q + Qᴴ)/2`.
    """
    if is_complex(Q):
        return SymmetricPart(RealForm(Q))
    if scipy.sparse.issparse(given):
        matrix = given.astype(Q.dtype)
        return as_operator((matrix + matrix.T) / 2, "Q", Q.dtype)
    return Q.symmetric_part() if isinstance(Q, Dense) else SymmetricPart(Q)


def can_factor(A: Matrix) -> bool:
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
        return self.vectors.apply(scale_rows(factors, self.vectors.apply_transpose(b)))


def is_semidefinite(Q: Matrix) -> Array:
    """False if a symmetric matrix has an eigenvalue that is negative beyond rounding.

    A matrix that cannot be factored is searched by Lanczos, which may miss a slightly negative one.
    """
    Q = lax.stop_gradient(Q)
    slack = _NEGATIVE_ROUNDINGS * epsilon(Q)
    if not Q.shape[0]:
        return jnp.asarray(True)
    matrix = Q.todense() if can_factor(Q) else _tridiagonalise(Q)
    row_sums = jnp.sum(jnp.abs(matrix), axis=1)
    matrix = divide(matrix, max_abs(row_sums))  # The largest bounds every eigenvalue.
    shifted = matrix + slack * jnp.eye(len(matrix), dtype=matrix.dtype)
    # JAX's Cholesky factor is NaN unless the matrix is definite.
    return jnp.all(jnp.isfinite(jnp.linalg.cholesky(shifted)))


def _tridiagonalise(Q: Matrix) -> Array:
    """The Lanczos matrix, whose eigenvalues lie between the extreme ones of `Q`."""

    steps = min(Q.shape[0], _CURVATURE_STEPS)
    alphas, betas = lanczos(Q.apply, Q.shape[0], Q.dtype, steps, kept=2)
    betas = betas[:-1]
    return jnp.diag(alphas) + jnp.diag(betas, -1) + jnp.diag(betas, 1)


@pytree
class Quadratic(Smooth):
    """`½xᵀQx + qᵀx + constant`, with `Q` symmetric. `factor` fills in its spectrum."""

    Q: Matrix
    q: Array
    constant: Any = 0.0
    spectrum: Spectrum | None = None

    def __call__(self, x: Any) -> Array:
        return self.value_and_grad(x)[0]

    @also_complex
    def value_and_grad(self, x: Any) -> tuple[Array, Any]:
        self.bind(x)
        image = self.Q.apply(jnp.asarray(x))
        return jnp.vdot(x, image / 2 + self.q) + self.constant, image + self.q

    def lipschitz(self) -> Array:
        Q = lax.stop_gradient(self.Q)
        return largest_eigenvalue(Q.apply, Q.shape[0], Q.dtype)

    def valid(self) -> Array:
        return self.Q.is_finite() & all_finite(self.q, self.constant)

    def convex(self) -> Array:
        return is_semidefinite(self.Q)

    def bind(self, x: Any) -> Function:
        require_shape(x, f"A quadratic with `Q` of shape {self.Q.shape}", self.Q.shape[:1])
        if not is_complex(x):
            return self
        return _quadratic_on_parts(_real_form(self.Q), self.q, self.constant, "q")

    def factor(self, gamma: Array) -> "Quadratic":
        if self.spectrum is not None or not can_factor(self.Q):
            return self
        return dataclasses.replace(self, spectrum=Spectrum.of(self.Q.todense()))

    @also_complex
    def prox(self, v: Any, gamma: Any) -> Any:
        self.bind(v)
        gamma = as_step(gamma, float_dtype(v))
        spectrum = self.factor(gamma).spectrum

        def resolve(b: Array) -> Array:
            if spectrum is None:
                return solve_definite(lambda d: (d + gamma * self.Q.apply(d)).astype(b.dtype), b)
            return spectrum.resolve(gamma, b)

        return direct_prox(self, v, gamma, lambda b: resolve(b - gamma * self.q), resolve)


def _real_form(Q: Matrix) -> Matrix:
    """That of a real symmetric matrix, in the nesting that `can_factor` knows."""
    return SymmetricPart(RealForm(Q.Q)) if isinstance(Q, SymmetricPart) else RealForm(Q)


def _quadratic_on_parts(Q: Matrix, q: Array, constant: Any, name: str) -> Function:
    """The quadratic of complex points, from the real form of its matrix."""
    owner = f"A quadratic with `Q` of shape {q.shape * 2}"
    return OnParts(Quadratic(Q, to_parts(q), constant), q.shape, owner, name)


def quadratic(Q: Any, q: Any = None, constant: Any = 0.0) -> Function:
    """`½xᵀQx + qᵀx + constant`.

    Args:
        Q: A dense, sparse or matrix-free square matrix. Only its symmetric part counts, and that
            must be positive semidefinite. One triangle alone is invalid data. With complex data or
            points, read `ᴴ` for `ᵀ`, and take the real part of the value.
        q: Shape `(n,)`. Zero by default.
        constant: A number.
    """
    dtype = float_dtype(Q, q)
    matrix = as_operator(Q, "Q", dtype_for(Q, dtype))
    n = matrix.shape[0]
    if matrix.shape != (n, n):
        raise ValueError(f"`Q` must be square, but has shape {matrix.shape}.")
    q = as_vector(np.zeros(n) if q is None else q, "q", n, dtype_for(q, dtype))
    # One triangle makes the constant NaN, which `valid` reports, also under `jit`.
    refused = _holds_one_triangle(matrix)
    constant = number(constant, "constant")
    if isinstance(refused, Array):
        constant = jnp.where(refused, jnp.nan, constant)
    elif refused:
        constant = np.nan
    symmetric = _symmetric_part(matrix, Q)
    if is_complex(matrix):
        return _quadratic_on_parts(symmetric, q, constant, "Q")
    if is_complex(q):
        return _quadratic_on_parts(_real_form(symmetric), q, constant, "q")
    return Quadratic(symmetric, q, constant)
