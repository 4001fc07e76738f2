"""Semismooth Newton steps, which are exact to rounding near a regular solution.

An interior point with a gap of `μ` may be `√μ` away from the solution along a curved cone. These
steps remove that error, and from the solution of nearby data they need no other help.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.control import when
from osop_jax.backend.tracing.pytree import select
from osop_jax.core.arrays import epsilon
from osop_jax.linalg.vectors import fold
from osop_jax.programs.conic import newton_system
from osop_jax.programs.conic.form import ConicForm, Point
from osop_jax.programs.derivative import as_kernel

MAX_STEPS = 8  # Convergence is quadratic, or there is none.
# Whole steps may cycle near an apex. After so many misses, a step that follows one is shortened,
# though not so much that it could not halve the residual.
_FREE_MISSES = 2
_SHORTENED = 0.6
# Most solutions need none. Where a margin is small, a few go to finding the face.
_STEPS_FOR_DERIVATIVE = 30
_CLEAR = 100  # A kink this many residuals away is on the same side of the solution.


class Task(NamedTuple):
    """What to polish, and how far.

    Attributes:
        patience: How many steps may fail to halve the residual. A step that changes the active
            set often does, and yet leads on.
    """

    program: ConicForm
    start: Point
    tol: Array
    max_steps: Any
    patience: Any


def projected(program: ConicForm, x: Array, v: Array) -> Point:
    """The point of the cones with `s − y = v`, by Moreau's decomposition."""
    s = program.cones.project(v)
    return Point(x, s, s - v)


class _Search(NamedTuple):
    """The `x` and `v = s − y` to try next, the best point with its residual, and the last one's."""

    x: Array
    v: Array
    best: Point
    error: Array
    last_error: Array
    steps: Array
    misses: Array
    again: Array


def polish(task: Task) -> tuple[Point, Array, Array]:
    """Return the best point found, its residual, and the number of Newton steps."""
    program, start, tol, max_steps, patience = task
    geometry = program.geometry
    delta = newton_system.regularisation(start.x)
    # The steps are so quick to gain digits that they go well past the tolerance.
    target = jnp.maximum(tol * 1e-3, 4 * epsilon(tol))

    def search(old: _Search) -> _Search:
        point = projected(program, old.x, old.v)
        primal, dual = program.residuals(point)
        error = jnp.maximum(*fold([primal, dual]))
        misses = old.misses + ~(error < old.error / 2)
        may_miss = jnp.where(old.error < tol, 0, patience)
        again = (error > target) & (misses <= may_miss) & (old.steps < max_steps)

        cycles = (misses > _FREE_MISSES) & ~(error < old.last_error / 2)
        length = jnp.where(cycles, _SHORTENED, jnp.ones_like(error))

        def newton(at: tuple[Array, Array]) -> tuple[Array, Array]:
            x, v = at
            roots = geometry.linearize(v, delta)
            system = newton_system.factor(program, roots, delta)
            dx, z = system.solve(-dual, -geometry.apply(roots, primal))
            dv = -primal - program.A.apply(dx) - geometry.transposed(roots, z)
            return x + length * dx, v + length * dv

        x, v = when(again, newton, (old.x, old.v))
        best, least = select(error < old.error, (point, error), (old.best, old.error))
        return _Search(x, v, best, least, error, old.steps + again, misses, again)

    none = jnp.int32(0)
    # Until a point is tested, the origin stands in. It is in all the cones.
    origin = Point(*map(jnp.zeros_like, start))
    unknown = jnp.full_like(tol, jnp.inf)
    v = start.s - start.y
    first = _Search(start.x, v, origin, unknown, unknown, none, none, jnp.bool_(True))
    found = lax.while_loop(lambda at: at.again, search, first)
    return found.best, found.error, found.steps


def for_derivative(
    program: ConicForm, start: Point, wanted: Array, rounding: float
) -> tuple[Point, Array]:
    """Polish a solution if that is `wanted`. Also return whether a derivative can rest on it.

    Redundant rows may conflict by the data's `rounding`, and no step removes that. But a wrong face
    may leave no more, so such a residual is accepted only once all steps have been tried.
    """
    eps = epsilon(start.x)
    x_size, y_size = fold([start.x, start.y])
    noise = 100 * eps * (1 + x_size + y_size)
    exact = eps**0.6
    aim = exact * jnp.minimum(x_size, 1) + noise  # A small solution needs a small residual.
    steps = jnp.where(wanted, _STEPS_FOR_DERIVATIVE, 0)
    point, error, _ = as_kernel(program, polish)(Task(program, start, aim, steps, steps))
    # A larger residual may be that of a wrong face, unless no other face is near.
    is_clear = (error <= eps**0.4) & program.geometry.is_strict(point.s, point.y, _CLEAR * error)
    return point, is_clear | (error <= 4 * max(exact, rounding) + noise)
