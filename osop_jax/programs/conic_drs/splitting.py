"""Douglas-Rachford splitting of a conic program, with one weight for each row.

It splits the quadratic and the equations `Ax + s = b` from the cones. Its variable is `x` followed
by `v = s − y/ρ`, from which a projection recovers both `s` and `y`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax.cones import Cones
from osop_jax.linalg.solvers import KKTSolver

# The weight of `x`, for equilibrated data. It only has to keep the matrix definite.
PROXIMAL = 1e-6
# The customary over-relaxation. The iteration converges for any value in (0, 2).
RELAXATION = 1.6


def factorise(solver: KKTSolver, weights: Array) -> Any:
    """The factor that the splitting needs at these weights."""
    return solver.factor(jnp.full(solver.A.shape[1], PROXIMAL, weights.dtype), weights)


class ConicSplitting(NamedTuple):
    """The map `T` for `½xᵀQx + qᵀx`, `Ax + s = b`, `s ∈ K`, where `solver` holds `Q` and `A`.

    With a dense solver, JAX can differentiate it in everything, the weights included.

    Attributes:
        weights: Positive, and equal within each cone.
        factor: `factorise(solver, weights)`.
    """

    solver: KKTSolver
    q: Array
    b: Array
    cones: Cones
    weights: Array
    factor: Any

    def variable(self, x: Array, s: Array, y: Array) -> Array:
        """The variable that stands for a point."""
        return jnp.concatenate([x, s - y / self.weights])

    def point(self, u: Array, s: Array) -> tuple[Array, Array, Array]:
        """`x`, `s` and `y`, given the slack that `step` found at `u`."""
        n = self.q.size
        return u[:n], s, self.weights * (s - u[n:])

    def metric(self) -> Array:
        """The factors on the variable under which `T` is nonexpansive."""
        return jnp.sqrt(jnp.concatenate([jnp.full_like(self.q, PROXIMAL), self.weights]))

    def step(self, u: Array) -> tuple[Array, Array]:
        """`T(u)`, and the slack at `u`. It takes one projection and one linear solve."""
        n = self.q.size
        x = u[:n]
        v = u[n:]
        s = self.cones.project(v)
        reflected = 2 * s - v
        solved, force = self.solver.solve(self.factor, PROXIMAL * x - self.q, self.b - reflected, x)
        move = jnp.concatenate([solved - x, s - v - force / self.weights])
        return u + RELAXATION * move, s
