"""The view of a program that a method gets, and the points that pass between them."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.cones import Cones
from osop_jax.linalg import Matrix
from osop_jax.linalg.solvers import KKTSolver, kkt_solver
from osop_jax.programs.data import NO_CONES, Region, is_empty

FAR_OUT = 1e3
"""In equilibrated units. A solution beyond it may be only where rounding has bent a ray."""


class PrimalDual(NamedTuple):
    """A point.

    Attributes:
        y: The multipliers of the rows of `A`, and then of the bounds on `x`.
        slack: That of the cones, if there are any and it is known.
    """

    x: Array
    y: Array
    slack: Array | None = None


class Candidate(NamedTuple):
    """What a method hands back for checking, in the units of its view. `x` and `y` are enough.

    Attributes:
        slack: If it is given, it must lie in the cones and `y` in their duals. That spares the
            check its projections.
        ray: What `x` and `y` would run off along, if the method knows better than their last move
            does. Where it does not, both are zero.
        has_proof: Whether that ray looks near a proof, if the method can tell.
    """

    x: Array
    y: Array
    slack: Array | None = None
    ray: tuple[Array, Array] | None = None
    has_proof: Array | None = None


class Progress(NamedTuple):
    """What the check tells a method about its latest candidate. See `kkt.Assessment`."""

    primal: Array
    dual: Array
    by_norms: Array
    error: Array
    rank: Array
    tol: Array

    @classmethod
    def unknown(cls, like: Array) -> Progress:
        """Before any check."""
        one = jnp.ones((), like.dtype)
        return cls(one, one, one, one, one, jnp.zeros_like(one))

    @property
    def passed(self) -> Array:
        """Whether the candidate meets the tolerance."""
        return self.error <= self.tol


class Scaling(NamedTuple):
    """A change of units: `x = columns * x̄`, `Ā = rows * A * columns`, `f̄ = cost * f`."""

    columns: Array
    rows: Array
    cost: Array

    @property
    def stacked(self) -> Array:
        """The factors of the rows of `C = [A; I]`, which keep the bound rows an identity."""
        return jnp.concatenate([self.rows, 1 / self.columns])

    def to_scaled(self, point: PrimalDual) -> PrimalDual:
        """A point of the user's in these units."""
        x, y, slack = point
        slack = None if slack is None else slack * self.rows[: slack.size]
        return PrimalDual(x / self.columns, y * self.cost / self.stacked, slack)

    def to_user(self, point: PrimalDual) -> PrimalDual:
        """The inverse of `to_scaled`."""
        x, y, slack = point
        slack = None if slack is None else slack / self.rows[: slack.size]
        return PrimalDual(self.columns * x, self.stacked * y / self.cost, slack)


@pytree
class ScaledProgram:
    """Minimise `½xᵀQx + qᵀx` subject to `Cx ∈ region`, where `C = [A; I]`.

    Everything here is in the units of `scaling`. The scaling is applied around each product and
    each solve, so the user's matrices are never copied. Nothing is factored before `factor`.

    Attributes:
        solver: It holds `Q` and `A` in the user's units.
        lower, upper, cones: The parts of the `region`.
        linear_solver: The name of that solver.
        is_linear: Whether `Q` is known to have no entries.
        rounding: See `Program.rounding`.
    """

    solver: KKTSolver
    scaling: Scaling
    q: Array
    lower: Array
    upper: Array
    cones: Cones
    linear_solver: str = static()
    is_linear: bool = static()
    rounding: float = static(default=0.0, kw_only=True)

    @classmethod
    def of(
        cls,
        Q: Matrix,
        q: Array,
        A: Matrix,
        lower: Array,
        upper: Array,
        cones: Cones = NO_CONES,
        scaling: Scaling | None = None,
        linear_solver: str = "dense",
    ) -> ScaledProgram:
        """Build from the fields of a `Data`, which are in the user's units."""
        if scaling is None:
            scaling = Scaling(
                jnp.ones_like(q), jnp.ones(A.shape[0], q.dtype), jnp.ones((), q.dtype)
            )
        stacked = scaling.stacked
        return cls(
            solver=kkt_solver(linear_solver, Q, A),
            scaling=scaling,
            q=scaling.cost * scaling.columns * q,
            lower=stacked * lower,
            upper=stacked * upper,
            cones=cones,
            linear_solver=linear_solver,
            is_linear=is_empty(Q),
        )

    @property
    def region(self) -> Region:
        return Region(self.lower, self.upper, self.cones)

    def hessian(self, x: Array) -> Array:
        """Return `Qx`."""
        columns, _, cost = self.scaling
        return cost * columns * self.solver.Q.apply(columns * x)

    def rows(self, x: Array) -> Array:
        """Return `Cx`."""
        columns, rows, _ = self.scaling
        return jnp.concatenate([rows * self.solver.A.apply(columns * x), x])

    def adjoint(self, y: Array) -> Array:
        """Return `Cᵀy`."""
        columns, rows, _ = self.scaling
        return columns * self.solver.A.apply_transpose(rows * y[: rows.size]) + y[rows.size :]

    def project(self, v: Array) -> Array:
        """Return the nearest point of the region."""
        return self.region.project(v)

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
