"""Semismooth Newton steps, which are exact to rounding near a regular solution.

An interior point with a gap of `μ` may be `√μ` away from the solution along a curved cone. These
steps remove that error, and from the solution of nearby data they need no other help. They also
make a ray exact, since that is a solution of the program with `q` and `b` at zero.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.control import when
from osop_jax.backend.tracing.pytree import select
from osop_jax.core.arrays import divide, epsilon
from osop_jax.linalg.vectors import fold
from osop_jax.programs.conic import newton_system
from osop_jax.programs.conic.form import ConicForm, Point
from osop_jax.programs.derivative import as_kernel

MAX_STEPS = 8  # Convergence is quadratic, or there is none.
# Most solutions need none. Where a margin is small, a few go to finding the face.
_STEPS_FOR_DERIVATIVE = 20

# The share of a drift that `Q` may still see. That part fades only as the root of the rest.
_FLAT = 0.05
_RAY_PATIENCE = 2  # Many cones of a ray are at their apex, where a step may change the face.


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


def is_near_a_ray(program: ConicForm, drift: Point) -> Array:
    """Whether a drift is near enough to a certificate to be worth more work."""
    x, s, y = drift
    blocked, support = fold([program.A.apply(x) + s], [program.b * y])
    size, pull, bend, slope = fold(
        [x, program.A.apply_transpose(y), program.Q.apply(x)], [program.q * x]
    )
    eps = epsilon(slope)
    reach = eps**-0.45 / 10  # Somewhat short of how far a proof must hold.
    # Where `Q` bends the path, the interior-point method does not get as far.
    falls = (jnp.where(bend > 0, eps**-0.25, reach) * blocked < -slope) & (bend < _FLAT * size)
    return falls | (reach * pull < -support)


def for_ray(program: ConicForm, drift: Point) -> Task:
    """The task of making a drift an exact ray."""
    moves = program.region.recession_cone()
    q = jnp.zeros_like(program.q)
    homogeneous = dataclasses.replace(program, q=q, lower=moves.lower, upper=moves.upper)
    size = jnp.maximum(*fold([drift.x, drift.y]))
    start = Point(*(divide(v, size) for v in drift))
    return Task(homogeneous, start, jnp.zeros_like(size), MAX_STEPS, _RAY_PATIENCE)


class _Search(NamedTuple):
    """The `x` and `v = s − y` to try next, and the best point so far with its residual."""

    x: Array
    v: Array
    best: Point
    error: Array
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
            return x + dx, v - primal - program.A.apply(dx) - geometry.transposed(roots, z)

        x, v = when(again, newton, (old.x, old.v))
        best, error = select(error < old.error, (point, error), (old.best, old.error))
        return _Search(x, v, best, error, old.steps + again, misses, again)

    none = jnp.int32(0)
    # Until a point is tested, the origin stands in. It is in all the cones.
    origin = Point(*map(jnp.zeros_like, start))
    unknown = jnp.full_like(tol, jnp.inf)
    first = _Search(start.x, start.s - start.y, origin, unknown, none, none, jnp.bool_(True))
    found = lax.while_loop(lambda at: at.again, search, first)
    return found.best, found.error, found.steps


def for_derivative(program: ConicForm, start: Point, wanted: Array) -> tuple[Point, Array]:
    """Polish a solution if that is `wanted`. Also return whether a derivative can rest on it."""
    eps = epsilon(start.x)
    enough = eps**0.4
    x_size, y_size = fold([start.x, start.y])
    rounding = 100 * eps * (1 + x_size + y_size)
    aim = enough * jnp.minimum(x_size, 1) + rounding  # A small solution needs a small residual.
    steps = jnp.where(wanted, _STEPS_FOR_DERIVATIVE, 0)
    point, error, _ = as_kernel(program, polish)(Task(program, start, aim, steps, steps))
    return point, error <= enough + rounding
