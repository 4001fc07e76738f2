"""Proofs that a quadratic program has no solution.

On such a problem the iterates run away along a ray, so the change between two of them is the
candidate. A ray is accepted only if its residual is near rounding against each row's or column's
own norm, and if it still proves its claim at a distance far beyond the problem's own size.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax._arrays import max_abs
from osop_jax.linalg.solvers.entries import column_norms, row_norms
from osop_jax.loop import RUNNING
from osop_jax.methods.qp import Scaling
from osop_jax.problems.qp.data import QP
from osop_jax.problems.qp.kkt import Point, signed, support_terms
from osop_jax.solution import Status


class Certificate(NamedTuple):
    """A ray of largest entry 1 that proves the status. The parts that prove nothing are zero.

    Attributes:
        x: For `DUAL_INFEASIBLE`: `Qx = 0`, `qᵀx < 0`, and no bound stops a move along `x`.
        y, y_bounds: For `PRIMAL_INFEASIBLE`: `Aᵀy + y_bounds = 0`, and `uᵀy₊ + lᵀy₋`, summed over
            rows and bounds, is negative.
    """

    x: Array
    y: Array
    y_bounds: Array


class Yardstick(NamedTuple):
    """The equilibrating units, and the norms in them of the columns of `A` and of `Q`."""

    units: Scaling
    columns: Array
    curvatures: Array


def yardstick(problem: QP, units: Scaling) -> Yardstick:
    """Return the sizes against which a ray is judged."""
    return Yardstick(
        units, column_norms(problem.A, units.rows), row_norms(problem.Q, units.columns)
    )


def _strictness(v: Array) -> tuple[float, float, float]:
    """Return the residual allowed, the distance to be covered, and the error of a sum."""
    eps = float(jnp.finfo(v.dtype).eps)
    return min(eps**0.5, 1e-5), eps**-0.4, 32 * eps


def _unit(v: Array) -> Array:
    return v / jnp.maximum(max_abs(v), jnp.finfo(v.dtype).tiny)


def _infeasible(problem: QP, sizes: Yardstick, dy: Array, x: Array) -> tuple[Array, Array]:
    """Return whether `dy` gives a ray `y` with `Cᵀy = 0` and `uᵀy₊ + lᵀy₋ < 0`, and that ray."""
    (allowed, distance, rounding), units, m = _strictness(x), sizes.units, problem.A.shape[0]
    rows = units.rows * _unit(signed(problem, dy)[:m] / units.rows)
    pull = problem.A.rmv(rows)
    y = signed(problem, jnp.concatenate([rows, -pull]))
    residual, terms = jnp.abs(pull + y[m:]), support_terms(problem, y)
    doubt = residual @ (distance * units.columns + 10 * jnp.abs(x)) + rounding * jnp.sum(
        jnp.abs(terms)
    )
    doubt += 100 * rounding * jnp.abs(rows) @ jnp.minimum(1 / units.rows, 1)
    return jnp.all(residual <= allowed * sizes.columns) & (jnp.sum(terms) < -doubt), _unit(y)


def _unbounded(problem: QP, sizes: Yardstick, dx: Array) -> tuple[Array, Array]:
    """Return whether `dx` gives a feasible ray `d` with `Qd = 0` and `qᵀd < 0`, and that ray."""
    (allowed, distance, rounding), units, m = _strictness(dx), sizes.units, problem.A.shape[0]
    lower, upper = (jnp.where(jnp.isinf(b), b, 0) for b in (problem.lower, problem.upper))
    d = units.columns * _unit(jnp.clip(dx, lower[m:], upper[m:]) / units.columns)
    Ad, bend = problem.A.mv(d), jnp.abs(problem.Q.mv(d))
    violation = units.rows * jnp.abs(Ad - jnp.clip(Ad, lower[:m], upper[:m]))
    terms = units.cost * problem.q * d
    doubt = distance * (
        jnp.sum(violation) + units.cost * units.columns @ bend
    ) + rounding * jnp.sum(jnp.abs(terms))
    exact = jnp.all(violation <= allowed) & jnp.all(bend <= allowed * sizes.curvatures)
    return exact & (jnp.sum(terms) < -doubt), _unit(d)


def verdict(
    problem: QP, sizes: Yardstick, point: Point, last: tuple[Array, Array]
) -> tuple[Array, tuple[Array, Array]]:
    """Return the status that the move from `last` to `point` proves, if any, and the two rays."""
    no_point, y = _infeasible(problem, sizes, point.y - last[1], point.x)
    no_bottom, x = _unbounded(problem, sizes, point.x - last[0])
    status = jnp.where(no_bottom, int(Status.DUAL_INFEASIBLE), RUNNING)
    return jnp.where(no_point, int(Status.PRIMAL_INFEASIBLE), status), (x, y)
