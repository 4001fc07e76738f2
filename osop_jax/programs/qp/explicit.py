"""A small dense program with its equilibrated matrices written out."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.cpu.kernel import for_a_kernel
from osop_jax.backend.tracing.pytree import pytree
from osop_jax.linalg import Dense
from osop_jax.linalg.solvers.condensed import SmallSolver
from osop_jax.programs.scaled import ScaledProgram


@pytree
class _Explicit(ScaledProgram):
    """Each product is one operation, with no change of units before it or after."""

    Q: Array
    C: Array

    def hessian(self, x: Array) -> Array:
        return self.Q @ x

    def rows(self, x: Array) -> Array:
        return self.C @ x

    def adjoint(self, y: Array) -> Array:
        return y @ self.C

    def factor(self, sigma: Array | float, rho: Any) -> tuple[Any, Array]:
        m = self.scaling.rows.size
        solver = SmallSolver(Dense(self.Q), Dense(self.C[:m]))
        return solver.factor(sigma + rho[m:], rho[:m])[0], rho

    def solve(
        self, factor: tuple[Any, Array], r: Array, t: Array, guess: Array | None = None
    ) -> tuple[Array, Array]:
        inverse_root, rho = factor
        x = (inverse_root @ (r + self.adjoint(rho * t))) @ inverse_root
        return x, rho * (self.rows(x) - t)


def written_out(qp: ScaledProgram) -> ScaledProgram:
    """The same program, in a form that compiles sooner and runs faster in a kernel.

    A kernel takes a batch's members in turn. Elsewhere each would hold a copy of shared matrices.
    """
    return for_a_kernel(_explicit, qp) if isinstance(qp.solver, SmallSolver) else qp


def _explicit(qp: Any) -> _Explicit:
    columns, rows, cost = qp.scaling
    Q = cost * columns[:, None] * qp.solver.Q.matrix * columns
    A = rows[:, None] * qp.solver.A.matrix * columns
    C = jnp.concatenate([A, jnp.eye(columns.size, dtype=A.dtype)])
    return _Explicit(**vars(qp), Q=Q, C=C)
