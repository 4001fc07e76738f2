"""What passes between a quadratic program and its method."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.linalg import Operator
from osop_jax.linalg.solvers import KKTSolver, kkt_solver


class PrimalDual(NamedTuple):
    """A method's candidate, in the units of its `ScaledQP`.

    Attributes:
        y: The multipliers of the rows and then of the bounds.
        null_vector: What `x` and `y` would run off along, if the method knows better than their
            last move does. Where it does not, both are zero.
    """

    x: Array
    y: Array
    null_vector: tuple[Array, Array] | None = None


class Progress(NamedTuple):
    """What `solve_qp` tells a method about the point of its latest state."""

    primal: Array
    """The relative violation of the constraints, in equilibrated units."""
    dual: Array
    """The relative error of stationarity, in equilibrated units."""
    error: Array
    """The largest of the tests by norms, which include the gap."""
    passed: Array
    """Whether this point meets the tolerance."""


class Scaling(NamedTuple):
    """A change of units: `x = columns * x̄`, `Ā = rows * A * columns`, `f̄ = cost * f`."""

    columns: Array
    rows: Array
    cost: Array

    @property
    def stacked(self) -> Array:
        """The factors of the rows of `C = [A; I]`, which keep the bound rows an identity."""
        return jnp.concatenate([self.rows, 1 / self.columns])


@pytree
class ScaledQP:
    """Minimise `½xᵀQx + qᵀx` subject to `lower ≤ Cx ≤ upper`, where `C = [A; I]`.

    Everything here is in the units of `scaling`. The scaling is applied around each product and
    each solve, so the user's matrices are never copied.
    """

    solver: KKTSolver
    scaling: Scaling
    q: Array
    lower: Array
    upper: Array

    @classmethod
    def of(
        cls,
        Q: Operator,
        q: Array,
        A: Operator,
        lower: Array,
        upper: Array,
        scaling: Scaling | None = None,
        linear_solver: str = "auto",
    ) -> ScaledQP:
        """Build from operators `Q` (symmetric) and `A`, and the stacked bounds, all unscaled."""
        if scaling is None:
            scaling = Scaling(
                jnp.ones_like(q), jnp.ones(A.shape[0], q.dtype), jnp.ones((), q.dtype)
            )
        stacked = scaling.stacked
        q = scaling.cost * scaling.columns * q
        return cls(kkt_solver(linear_solver, Q, A), scaling, q, stacked * lower, stacked * upper)

    def hessian(self, x: Array) -> Array:
        """Return `Qx`."""
        columns, _, cost = self.scaling
        return cost * columns * self.solver.Q.mv(columns * x)

    def rows(self, x: Array) -> Array:
        """Return `Cx`."""
        columns, rows, _ = self.scaling
        return jnp.concatenate([rows * self.solver.A.mv(columns * x), x])

    def adjoint(self, y: Array) -> Array:
        """Return `Cᵀy`."""
        columns, rows, _ = self.scaling
        return columns * self.solver.A.rmv(rows * y[: rows.size]) + y[rows.size :]

    def project(self, v: Array) -> Array:
        """Return the nearest point to `v` within `[lower, upper]`."""
        return jnp.clip(v, self.lower, self.upper)

    def factor(self, sigma: Array | float, rho: Array | float) -> tuple[Any, Array]:
        """Factor `Q + σI + Cᵀ diag(ρ) C`, for a positive `rho` that is one number or one a row."""
        columns, rows, cost = self.scaling
        rho = jnp.broadcast_to(jnp.asarray(rho, self.q.dtype), self.lower.shape)
        on_rows = rho[: rows.size]
        on_bounds = rho[rows.size :]
        shift = (sigma + on_bounds) / (cost * columns**2)
        return self.solver.factor(shift, on_rows * rows**2 / cost), on_bounds

    def solve(
        self, factor: tuple[Any, Array], r: Array, t: Array, guess: Array | None = None
    ) -> tuple[Array, Array]:
        """Return `x` and `ν` with `(Q + σI)x + Cᵀν = r` and `ν = ρ(Cx − t)`.

        An iterative solver starts from `guess` and then only reduces its error; without a guess
        it solves to nearly full precision.
        """
        columns, rows, cost = self.scaling
        inner, on_bounds = factor
        t_rows = t[: rows.size]
        t_bounds = t[rows.size :]
        r = (r + on_bounds * t_bounds) / (cost * columns)
        x, nu = self.solver.solve(
            inner, r, t_rows / rows, None if guess is None else columns * guess
        )
        x = x / columns
        return x, jnp.concatenate([cost * nu / rows, on_bounds * (x - t_bounds)])
