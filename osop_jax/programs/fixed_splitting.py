"""ADMM at penalties that never change, so that all members of a batch can share one factor.

It minimises `½xᵀQx + qᵀx` with `Cx` in a region, where `C = [A; I]`:

    z = project(v),   (Q + Cᵀρ C) x = Cᵀρ (2z − v) − q,   v ← v + α (Cx − z).

That converges for any `ρ > 0` and `0 < α < 2` which are even within each cone. Everything here is
in the units of the data, since the members' equilibrated units differ.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.cones import Cones
from osop_jax.cones.geometry import geometry_of
from osop_jax.linalg.solvers import KKTSolver
from osop_jax.linalg.solvers.dense import DenseSolver

MOST_EXPLICIT = 512
"""Up to this many rows of `C`, a dense product for a whole batch beats a sparse solve for each."""

# With more rows than this for each variable, products with `A` cost less than one with all of `C`.
_TALL = 4


class Settings(NamedTuple):
    """A penalty `ρ` and a relaxation `α` for each row of `C`."""

    rho: Array
    relaxation: Array


class Region:
    """The convex set that must hold `Cx`."""

    def project(self, v: Array) -> Array:
        """Return the nearest point of the set."""
        raise NotImplementedError

    def around(self, v: Array, dtype: Any) -> Callable[[Array], Array]:
        """Return the function from a change of `v` to that of its projection, both in `dtype`."""
        z = self.project(v)
        return lambda dv: (self.project(v + dv) - z).astype(dtype)

    def equalities(self) -> Array:
        """Return which rows have one value only."""
        raise NotImplementedError

    def free_rows(self) -> Array:
        """Return which rows may have any value."""
        raise NotImplementedError

    def pooled(self, values: Array) -> Array:
        """Return the values, each replaced by its mean over the rows that a projection couples."""
        return values


@pytree
class Box(Region):
    """The bounds of a quadratic program."""

    lower: Array
    upper: Array

    def project(self, v: Array) -> Array:
        # `jnp.clip` also passes on a NaN bound, which would take a third of an iteration's time.
        v = jnp.where(v > self.upper, self.upper, v)
        return jnp.where(v < self.lower, self.lower, v)

    def around(self, v: Array, dtype: Any) -> Callable[[Array], Array]:
        z = self.project(v)
        outside = (v - z).astype(dtype)
        box = Box((self.lower - z).astype(dtype), (self.upper - z).astype(dtype))
        return lambda dv: box.project(outside + dv)

    def equalities(self) -> Array:
        return self.lower == self.upper

    def free_rows(self) -> Array:
        return jnp.isinf(self.lower) & jnp.isinf(self.upper)


@pytree
class ShiftedCones(Region):
    """The constraints of a conic program: `b − Ax` is in the cones, and `x` is free.

    `b` has a zero for each variable, after its own entries.
    """

    b: Array
    cones: Cones

    def project(self, v: Array) -> Array:
        m = self.cones.size
        return jnp.concatenate([self.b[:m] - self.cones.project((self.b - v)[:m]), v[m:]])

    def equalities(self) -> Array:
        return jnp.arange(self.b.size) < self.cones.zero

    def free_rows(self) -> Array:
        return jnp.arange(self.b.size) >= self.cones.size

    def pooled(self, values: Array) -> Array:
        m = self.cones.size
        return jnp.concatenate([geometry_of(self.cones).mean(values[:m]), values[m:]])


class Member(NamedTuple):
    """One problem's vectors, and its start `(Cx, y)`.

    Attributes:
        row_units, force_units: The factors that equilibrate `Cx` and `y`.
    """

    q: Array
    region: Region
    Cx: Array
    y: Array
    row_units: Array
    force_units: Array

    def first_iterate(self, settings: Settings) -> Array:
        """Return the `v` of the start."""
        return self.region.project(self.Cx) + self.y / settings.rho

    def weights(self, settings: Settings) -> Array:
        """Return what turns `Cx − z` into the larger of the equilibrated errors in `z` and `y`."""
        # An equality's multiplier may have either sign, so it takes up its own error.
        forces = jnp.where(self.region.equalities(), 0, settings.rho * self.force_units)
        return jnp.maximum(self.row_units, forces)


class LinearStep:
    """The affine map from the reflection `w = 2z − v` to the gap `Cx − w`.

    A stiff row's multiplier is `ρ` times its gap, which `Cx` itself would round away.
    """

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
            return Q.mv(x) + rho[m:] * x + A.rmv(rho[:m] * A.mv(x))

        def divide(_: Any, b: Array) -> Array:
            return self.solver.solve(self.factor, b, jnp.zeros(m, b.dtype))[0]

        b = rho[m:] * w[m:] + A.rmv(rho[:m] * w[:m]) - q
        x = lax.custom_linear_solve(condensed, b, divide, symmetric=True)
        return jnp.concatenate([A.mv(x), x]) - w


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
        Q = solver.Q.to_dense()
        C = jnp.concatenate([solver.A.to_dense(), jnp.eye(n, dtype=Q.dtype)])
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


def residual(linear: LinearStep, q: Array, region: Region, v: Array) -> Array:
    """Return `Cx − z`, which is zero just at a fixed point."""
    z = region.project(v)
    return linear.gap(q, 2 * z - v) + (z - v)


def advance(linear: LinearStep, region: Region, v: Array, at_v: Array, steps: int) -> Array:
    """Return `v` after so many steps, given the residual `at_v`.

    The steps work on the change of `v`, so what they round off shrinks with the residual.
    """
    project = region.around(v, linear.precision)
    relaxation = linear.settings.relaxation.astype(linear.precision)
    first = at_v.astype(linear.precision)

    def step(_: Array, dv: Array) -> Array:
        dz = project(dv)
        return dv + relaxation * (first + linear.change(2 * dz - dv) + (dz - dv))

    return v + lax.fori_loop(1, steps, step, relaxation * first)
