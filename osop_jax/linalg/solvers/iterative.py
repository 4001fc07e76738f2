"""Preconditioned conjugate gradients on the condensed system, which needs products only."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core.arrays import epsilon
from osop_jax.linalg.krylov import conjugate_gradients, seems_definite
from osop_jax.linalg.matrices import Matrix
from osop_jax.linalg.solvers.base import KKTSolver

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
