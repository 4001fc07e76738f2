"""Proofs that a quadratic program has no solution.

On such a problem the iterates run away along a ray, so the change between two of them is the
candidate. A ray is accepted only if its residual is near rounding against each row's or column's
own norm, and if it still proves its claim at a distance far beyond the problem's own size.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax._arrays import divide
from osop_jax.linalg.folds import fold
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


def _proves(size: Array, misfit: Array, slope: Array, doubt: Array, rounding: Array) -> Array:
    """Judge a ray by its worst residual, and by its `slope` against all that could explain it.

    `doubt` is what its residual is worth over a unit distance, and `rounding` the size of the
    terms in `slope`.
    """
    info = jnp.finfo(size.dtype)
    eps = float(info.eps)
    exact = (size > info.tiny**0.25) & (misfit <= min(eps**0.5, 1e-5) * size)
    return exact & (slope < -(eps**-0.4 * doubt + 32 * eps * rounding))


def _infeasible(problem: QP, sizes: Yardstick, dy: Array, x: Array) -> tuple[Array, Array]:
    """Return whether `dy` gives a ray `y` with `Cᵀy = 0` and `uᵀy₊ + lᵀy₋ < 0`, and that ray."""
    units, m = sizes.units, problem.A.shape[0]
    rows = signed(problem, dy)[:m]
    pull = problem.A.rmv(rows)
    y = signed(problem, jnp.concatenate([rows, -pull]))
    residual, terms = jnp.abs(pull + y[m:]), support_terms(problem, y)
    size, misfit, slope, rounding, noise, doubt = fold(
        [rows / units.rows, divide(residual, sizes.columns)],
        [
            terms,
            jnp.abs(terms),
            jnp.abs(rows) * jnp.minimum(1 / units.rows, 1),  # Bounds of 1e-16 mean zero.
            residual * (units.columns + jnp.abs(x) / 100),
        ],
    )
    return _proves(size, misfit, slope, doubt, rounding + 10 * noise), y


def _unbounded(problem: QP, sizes: Yardstick, dx: Array) -> tuple[Array, Array]:
    """Return whether `dx` gives a feasible ray `d` with `Qd = 0` and `qᵀd < 0`, and that ray."""
    units, m = sizes.units, problem.A.shape[0]
    lower, upper = (jnp.where(jnp.isinf(b), b, 0) for b in (problem.lower, problem.upper))
    d = jnp.clip(dx, lower[m:], upper[m:])
    Ad, bend = problem.A.mv(d), jnp.abs(problem.Q.mv(d))
    excess = units.rows * jnp.abs(Ad - jnp.clip(Ad, lower[:m], upper[:m]))
    terms = units.cost * problem.q * d
    size, violation, curvature, slope, rounding, leak, lift = fold(
        [d / units.columns, excess, divide(bend, sizes.curvatures)],
        [terms, jnp.abs(terms), excess, units.cost * units.columns * bend],
    )
    return _proves(size, jnp.maximum(violation, curvature), slope, leak + lift, rounding), d


def verdict(
    problem: QP, sizes: Yardstick, point: Point, last: tuple[Array, Array]
) -> tuple[Array, tuple[Array, Array]]:
    """Return the status that the move from `last` to `point` proves, if any, and the two rays."""
    no_point, y = _infeasible(problem, sizes, point.y - last[1], point.x)
    no_bottom, x = _unbounded(problem, sizes, point.x - last[0])
    status = jnp.where(no_bottom, int(Status.DUAL_INFEASIBLE), jnp.int32(RUNNING))
    return jnp.where(no_point, int(Status.PRIMAL_INFEASIBLE), status), (x, y)
