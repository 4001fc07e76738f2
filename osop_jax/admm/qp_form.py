"""A quadratic program as a problem for ADMM."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.admm.splitting import ADMMSplitting, Pair, Point, first_positive
from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core.arrays import divide
from osop_jax.functions.newton import differentiable_root
from osop_jax.programs.scaled import ScaledProgram

# On quadratics the best fixed penalty is of the order of the curvature. The factor is a choice.
_PENALTY_OVER_CURVATURE = 10


@pytree
class QPSplitting(ADMMSplitting):
    """`ψ(z) = ½zᵀQz + qᵀz`, `φ` the indicator of `[lower, upper]`, and the constraint `Cz = x`.

    On a problem in standard form this is the paper's split, with the sign of `x − z` reversed.
    """

    qp: ScaledProgram

    @property
    def solves(self) -> tuple[int, int]:
        return 0, 1

    def natural_penalty(self) -> Array:
        """A multiple of `tr Q / tr CᵀC`; for a linear program, the cost over the bounds."""
        qp = lax.stop_gradient(self.qp)
        columns, rows, cost = qp.scaling
        curvature = cost * jnp.mean(columns**2 * qp.solver.Q.diagonal())
        # The 1 is for the rows of the bounds, since `C = [A; I]`.
        gain = 1 + jnp.mean(columns**2 * qp.solver.A.column_squares(rows**2))
        bounds = jnp.nan_to_num(jnp.stack([qp.lower, qp.upper]), posinf=0, neginf=0)
        slope = jnp.linalg.norm(qp.q) / jnp.sqrt(gain)
        size = jnp.linalg.norm(jnp.max(jnp.abs(bounds), axis=0))
        by_curvature = _PENALTY_OVER_CURVATURE * curvature / gain
        return first_positive(by_curvature, divide(slope, size), slope)

    def factor(self, gamma: Array) -> Any:
        return lax.stop_gradient(self.qp).factor(0.0, lax.stop_gradient(gamma))

    def start(self, factor: Any, gamma: Array, x: Any, z: Any, y: Any) -> tuple[Point, int]:
        """`z = x`, and `ν = y` but for the multipliers of the bounds, which make it stationary."""
        qp = self.qp
        x = jnp.zeros_like(qp.q) if x is None else x
        y = jnp.zeros_like(qp.lower) if y is None else jnp.asarray(y)
        shortfall = -qp.hessian(x) - qp.q - qp.adjoint(y)
        nu = y.at[-x.size :].add(shortfall)
        return self.x_update(factor, gamma, Pair(x, qp.rows(x), nu), y), 0

    def z_update(self, factor: Any, gamma: Array, variable: Array, guess: Array) -> Pair:
        qp = self.qp

        def stationarity(z: Array) -> Array:
            gradient = qp.hessian(z) + qp.q
            nu = variable + gamma * qp.rows(z)
            return gradient + qp.adjoint(nu)

        def find(near: Array) -> Array:
            return qp.solve(factor, -qp.q, -variable / gamma, near)[0]

        def invert(_: Any, b: Array) -> Array:
            return qp.solve(factor, b, jnp.zeros_like(qp.lower))[0]

        z = differentiable_root(stationarity, guess, find, invert)
        Cz = qp.rows(z)
        return Pair(z, Cz, variable + gamma * Cz)

    def x_update(self, factor: Any, gamma: Array, pair: Pair, guess: Array) -> Point:
        x = self.qp.project(pair.Bz + pair.nu / gamma)
        # Stationarity, Qz + q + Cᵀν = 0, spares the product with Q.
        value = (self.qp.q @ pair.z - pair.nu @ pair.Bz) / 2
        return Point(pair.z, pair.Bz, pair.nu, x, pair.Bz - x, value, gamma)

    def pull_back(self, v: Array) -> Array:
        """An equality row has no variable of its own in `x`."""
        return jnp.where(self.qp.lower == self.qp.upper, 0, -v)

    def output(self, point: Point) -> Array:
        return point.x[-point.z.size :]
