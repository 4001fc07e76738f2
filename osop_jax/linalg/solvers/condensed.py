"""Solvers of the condensed system, in pure JAX: by Cholesky's factor, or by conjugate gradients."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from osop_jax.backend.control import barrier
from osop_jax.backend.cpu.small_dense import inverse_cholesky, weighted_gram
from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core.arrays import all_finite, epsilon
from osop_jax.linalg.krylov import conjugate_gradients, seems_definite
from osop_jax.linalg.matrices import Dense, Matrix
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


_MAX_STEPS = 2000  # Bounds the time of one solve; refinement goes on from where it stops.
_CURVATURE_STEPS = 200  # A negative eigenvalue lies at an end of the spectrum, and so shows early.
_REDUCTION = 1e-3  # ADMM starts each solve from the last, so its errors shrink by themselves.


@pytree
class IterativeSolver(KKTSolver):
    """Eliminates `ν`, and runs conjugate gradients with Jacobi's preconditioner."""

    Q: Matrix
    A: Matrix
    iterative: ClassVar[bool] = True

    @property
    def regularisation(self) -> tuple[float, float]:
        return (1e-8, 1e-5) if epsilon(self.Q) < 1e-10 else (1e-5, 1e-2)

    def factor(self, shift: Array, weights: Array) -> tuple[Array, Array, Array]:
        jacobi = jnp.abs(self.Q.diagonal()) + shift + self.A.column_squares(weights)
        return shift, weights, lax.rsqrt(jacobi)

    def solve(
        self, factor: tuple[Array, Array, Array], r: Array, t: Array, guess: Array | None = None
    ) -> tuple[Array, Array]:
        shift, weights, scale = factor

        def condensed(x: Array) -> Array:
            return self.Q.apply(x) + shift * x + self.A.apply_transpose(weights * self.A.apply(x))

        b = r + self.A.apply_transpose(weights * t)
        move, _ = conjugate_gradients(
            lambda v: scale * condensed(scale * v),
            scale * (b if guess is None else b - condensed(guess)),
            tol=epsilon(r) ** 0.75 if guess is None else _REDUCTION,
            max_iter=min(10 * r.size + 20, _MAX_STEPS),
        )
        x = scale * move + (0 if guess is None else guess)
        return x, weights * (self.A.apply(x) - t)

    def is_definite(self, shift: Array) -> Array:
        """A true answer is no proof."""
        scale = lax.rsqrt(jnp.abs(self.Q.diagonal()) + shift)

        def scaled(d: Array) -> Array:
            return scale * (self.Q.apply(scale * d) + shift * scale * d)

        return seems_definite(scaled, shift.size, shift.dtype, _CURVATURE_STEPS)
