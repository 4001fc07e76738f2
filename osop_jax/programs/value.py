"""The derivative of a program's optimal value, by the envelope theorem.

The Lagrangian is stationary at a solution. So its slope in the data is that of the optimal value,
and needs neither a linear solve nor a finer point than the solve gave.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.compile import solver_settings
from osop_jax.backend.tracing.pytree import moving_part
from osop_jax.core import implicit
from osop_jax.core.solution import Status
from osop_jax.programs.data import Data
from osop_jax.programs.derivative import objective
from osop_jax.programs.problem import Program


@jax.jit
@solver_settings()
def attach(problem: Program, solution: Any) -> Any:
    """Give a solution its derivatives: the point's by the one rule, and then the value's."""
    moving = implicit.attach(problem, solution)
    point, sides, _ = problem.read(moving)
    usable = solution.status <= int(Status.STALLED)
    x, y = (jnp.where(usable, part, 0) for part in point[:2])
    y -= lax.stop_gradient(jnp.where(sides == 0, y, 0))  # What a slack row has is rounding.
    return dataclasses.replace(moving, value=_optimal(solution.value, problem.data(), x, y))


@jax.custom_jvp
def _optimal(value: Array, data: Data, x: Array, y: Array) -> Array:
    return value


def _slope(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    value, data, x, y = primals
    rebuild, leaves, dots = moving_part(data, tangents[1])

    def lagrangian(leaves: Any) -> Array:
        moved = rebuild(leaves)
        Cx = jnp.concatenate([moved.A.apply(x), x])
        # A multiplier of zero may still move, at second order. It then presses the nearer bound.
        nearer = jnp.where(data.upper - Cx <= Cx - data.lower, 1, -1)
        bounds = moved.region.pressed_bounds(jnp.where(y == 0, nearer, y))
        return objective(moved, x) + y @ (Cx - bounds)

    return _optimal(value, data, x, y), jax.jvp(lagrangian, (leaves,), (dots,))[1]


_optimal.defjvp(_slope, symbolic_zeros=True)
