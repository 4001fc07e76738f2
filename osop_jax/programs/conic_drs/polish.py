"""Semismooth Newton steps, which are exact to rounding near a regular solution.

An interior point with a gap of `μ` may be `√μ` away from the solution along a curved cone. These
steps remove that error, and from the solution of nearby data they need no other help.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.control import when
from osop_jax.backend.tracing.pytree import select
from osop_jax.core.arrays import epsilon
from osop_jax.linalg.folds import fold
from osop_jax.programs.conic import derivative, newton_system
from osop_jax.programs.conic.scaled import Point, Program

MAX_STEPS = 8  # Convergence is quadratic, or there is none.


class _Search(NamedTuple):
    """The `x` and `v = s − y` to try next, and the best point so far with its residual."""

    x: Array
    v: Array
    best: Point
    error: Array
    steps: Array
    misses: Array
    again: Array


def polish(
    program: Program, start: Point, tol: Array, max_steps: Array, patience: int
) -> tuple[Point, Array]:
    """Return the best point found, and the number of Newton steps.

    Args:
        patience: How many steps may fail to halve the residual. A step that changes the active
            set often does, and yet leads on.
    """
    geometry = program.geometry
    delta = derivative.regularisation(start.x)
    # The steps are so quick to gain digits that they go well past the tolerance.
    target = jnp.maximum(tol * 1e-3, 4 * epsilon(tol))

    def search(old: _Search) -> _Search:
        s = program.cones.project(old.v)
        point = Point(old.x, s, s - old.v)
        primal, dual = program.residuals(point)
        error = jnp.maximum(*fold([primal, dual]))
        misses = old.misses + ~(error < old.error / 2)
        may_miss = jnp.where(old.error < tol, 0, patience)
        again = (error > target) & (misses <= may_miss) & (old.steps < max_steps)

        def newton(at: tuple[Array, Array]) -> tuple[Array, Array]:
            x, v = at
            roots = geometry.linearize(v, delta)
            system = newton_system.factor(program, roots, delta)
            dx, z = system.solve(-dual, -geometry.apply(roots, primal))
            return x + dx, v - primal - program.A.mv(dx) - geometry.transposed(roots, z)

        x, v = when(again, newton, (old.x, old.v))
        best, error = select(error < old.error, (point, error), (old.best, old.error))
        return _Search(x, v, best, error, old.steps + again, misses, again)

    none = jnp.int32(0)
    # Until a point is tested, the origin stands in. It is in all the cones.
    origin = Point(*map(jnp.zeros_like, start))
    unknown = jnp.full_like(tol, jnp.inf)
    first = _Search(start.x, start.s - start.y, origin, unknown, none, none, jnp.bool_(True))
    found = lax.while_loop(lambda at: at.again, search, first)
    return found.best, found.steps
