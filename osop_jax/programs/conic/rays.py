"""From the drift of a program that has no solution, to a ray that is exact enough for a proof.

A ray is a solution of the program with `q` and `b` at zero. So each phase of the method makes it
exact with its own means: the factor that splitting has, or semismooth Newton steps.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.core.arrays import divide, epsilon
from osop_jax.linalg.vectors import fold
from osop_jax.programs import douglas_rachford
from osop_jax.programs.conic import polish
from osop_jax.programs.conic.form import LARGE, ConicForm, Point

ITERATIONS = 50
"""Of splitting, for one ray. Over-relaxed, each leaves at least 0.6 of the error."""

# The share of a drift that `Q` may still see. That part fades only as the root of the rest.
_FLAT = 0.05
_FAR = 100.0  # In equilibrated units. On its way to a solution, splitting seldom goes so far.
_LOST = 0.1  # A point also runs off where an optimum is not attained, but its error then falls.
_PATIENCE = 5  # Many cones of a ray are at their apex, where a step may change the face.


class Near(NamedTuple):
    """Which parts of a drift are near a ray, and so worth more work."""

    in_x: Array
    in_y: Array


def nearness(program: ConicForm, point: Point, drift: Point, error: Array) -> Near:
    """Judge the drift at a point, given the `error` of the last check."""
    x, s, y = drift
    blocked, y_size, y_distance, support = fold(
        [program.A.apply(x) + s, y, point.y], [program.b * y]
    )
    pull, bend, x_size, x_distance, slope = fold(
        [program.A.apply_transpose(y), program.Q.apply(x), x, point.x], [program.q * x]
    )
    eps = epsilon(slope)

    def is_near(gain: Array, leak: Array, size: Array) -> Array:
        is_steep = eps**-0.45 / 10 * leak < gain  # Somewhat short of how far a proof must hold.
        # With a small gain, or a `Q` to bend its path, the interior-point method stops sooner.
        is_long = (eps**-0.3 * leak < size) & (LARGE * leak < gain) & (error > _LOST)
        return is_steep | is_long

    # Splitting also drifts along a straight face, but only a ray takes the point far out.
    in_x = is_near(-slope, blocked, x_size) & (x_distance > _FAR) & (bend < _FLAT * x_size)
    return Near(in_x, is_near(-support, pull, y_size) & (y_distance > _FAR))


def _homogeneous(program: ConicForm) -> ConicForm:
    moves = program.region.recession_cone()
    q = jnp.zeros_like(program.q)
    return dataclasses.replace(program, q=q, lower=moves.lower, upper=moves.upper)


def _start(drift: Point, near: Near) -> Point:
    """The parts of the drift that are near a ray, at size one."""
    x_size, y_size = fold([drift.x, drift.y])
    on_x = jnp.where(near.in_x, divide(1, x_size), 0)
    on_y = jnp.where(near.in_y, divide(1, y_size), 0)
    return Point(on_x * drift.x, on_x * drift.s, on_y * drift.y)


def polishing_task(program: ConicForm, drift: Point, near: Near) -> polish.Task:
    """The task of making a drift an exact ray."""
    no_tolerance = jnp.zeros((), drift.x.dtype)
    start = _start(drift, near)
    return polish.Task(_homogeneous(program), start, no_tolerance, polish.MAX_STEPS, _PATIENCE)


def by_splitting(program: ConicForm, factor: Any, rho: Array, drift: Point, near: Near) -> Point:
    """The ray that splitting finds from a drift, with `factor = program.factor(0, rho)`."""
    program = _homogeneous(program)
    m = program.cones.size
    x, s, y = _start(drift, near)
    first = douglas_rachford.init(program, x, jnp.append(y / rho[:m] - s, x), False)
    last = lax.fori_loop(
        0, ITERATIONS, lambda _, run: douglas_rachford.step(program, factor, rho, run), first
    )
    x, v, slack = last.aux
    y = rho * program.region.normal(v, slack)
    return Point(x, s if slack is None else slack, y[:m])
