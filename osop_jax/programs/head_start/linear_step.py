"""The linear step of `douglas_rachford` at penalties that never change, so a batch can share it.

Everything here is in the units of the data, since the members' equilibrated units differ.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.linalg.solvers import KKTSolver
from osop_jax.linalg.solvers.condensed import DenseSolver

MOST_EXPLICIT = 512
"""Up to this many rows of `C`, a dense product for a whole batch beats a sparse solve for each."""

# With more rows than this for each variable, products with `A` cost less than one with all of `C`.
_TALL = 4


class Settings(NamedTuple):
    """A penalty `ρ` and a relaxation `α` for each row of `C`."""

    rho: Array
    relaxation: Array


class LinearStep:
    """The affine map from the reflection `w = 2z − v` to the gap `Cx − w`."""

    settings: Settings

    @property
    def precision(self) -> Any:
        """The type that `change` works in."""
        return self.settings.rho.dtype

    def gap(self, q: Array, w: Array) -> Array:
        """Return `Cx − w`."""
        raise NotImplementedError

    def change(self, dw: Array) -> Array:
        """Return the change of the gap."""
        return self.gap(jnp.zeros((), dw.dtype), dw)


@pytree
class Factored(LinearStep):
    """The step by a linear solver's own factor."""

    settings: Settings
    solver: KKTSolver
    factor: Any

    @classmethod
    def of(cls, solver: KKTSolver, settings: Settings) -> Factored:
        on_rows, on_x = jnp.split(lax.stop_gradient(settings.rho), [solver.A.shape[0]])
        return cls(settings, solver, solver.factor(on_x, on_rows))

    def gap(self, q: Array, w: Array) -> Array:
        m = self.solver.A.shape[0]
        rho = self.settings.rho
        x, nu = self.solver.solve(self.factor, rho[m:] * w[m:] - q, w[:m])
        return jnp.concatenate([nu / rho[:m], x - w[m:]])


@pytree
class Differentiable(Factored):
    """That step, with derivatives in `ρ`. They take a second solve with the same factor."""

    def gap(self, q: Array, w: Array) -> Array:
        Q = self.solver.Q
        A = self.solver.A
        m = A.shape[0]
        rho = self.settings.rho

        def condensed(x: Array) -> Array:
            return Q.apply(x) + rho[m:] * x + A.apply_transpose(rho[:m] * A.apply(x))

        def divide(_: Any, b: Array) -> Array:
            return self.solver.solve(self.factor, b, jnp.zeros(m, b.dtype))[0]

        b = rho[m:] * w[m:] + A.apply_transpose(rho[:m] * w[:m]) - q
        x = lax.custom_linear_solve(condensed, b, divide, symmetric=True)
        return jnp.concatenate([A.apply(x), x]) - w


@pytree
class Explicit(LinearStep):
    """The step as `Cx − w = w @ reflection + q @ response`.

    A few steps gain a few digits, so float32 is enough for their changes, at twice the speed.
    """

    settings: Settings
    reflection: Array
    response: Array
    rounded_reflection: Array

    @classmethod
    def of(cls, solver: KKTSolver, settings: Settings) -> Explicit:
        m, n = solver.A.shape
        Q = solver.Q.todense()
        C = jnp.concatenate([solver.A.todense(), jnp.eye(n, dtype=Q.dtype)])
        rho = settings.rho[:, None]
        lower = lax.linalg.cholesky(Q + C.T @ (rho * C))

        def solve(r: Array, t: Array) -> tuple[Array, Array]:
            """Return `x` and `Cx − t`, where `Qx + Cᵀρ (Cx − t) = r`."""
            x = cho_solve((lower, True), r + C.T @ (rho * t))
            return x, C @ x - t

        # There is a column for each entry of `w`, and then of `q`.
        t, r = jnp.split(jnp.eye(m + 2 * n, dtype=Q.dtype), [m + n])
        x, gap = solve(-r, t)
        if Q.dtype == jnp.float32:  # A stiff row magnifies the error of its gap, so refine once.
            gap += solve(-r - Q @ x - C.T @ (rho * gap), t + gap - C @ x)[1]
        reflection, response = jnp.split(gap.T, [m + n])
        return cls(settings, reflection, response, reflection.astype(jnp.float32))

    @property
    def precision(self) -> Any:
        return jnp.float32

    def gap(self, q: Array, w: Array) -> Array:
        return w @ self.reflection + q @ self.response

    def change(self, dw: Array) -> Array:
        return dw @ self.rounded_reflection

    def stiffness(self) -> Array:
        """Return the force that moves each row by 1, against `Q` and the other rows' penalties."""
        lag = -jnp.diagonal(self.reflection)
        return self.settings.rho * lag / (1 - lag)


def _suits_explicit(solver: KKTSolver) -> bool:
    m, n = solver.A.shape
    return m + n <= MOST_EXPLICIT and m <= _TALL * n


def is_a_product(solver: KKTSolver) -> bool:
    """Whether the linear step of a batch is made of dense products."""
    return _suits_explicit(solver) or isinstance(solver, DenseSolver)


def for_a_batch(solver: KKTSolver, settings: Settings) -> LinearStep:
    """Return the linear step in the form that suits many members."""
    return (Explicit if _suits_explicit(solver) else Factored).of(solver, settings)
