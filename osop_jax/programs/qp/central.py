"""The central point, where each slack times its multiplier is κ, found from the exact solution.

All here is in equilibrated units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.core.arrays import divide, epsilon, max_abs
from osop_jax.linalg.folds import fold
from osop_jax.linalg.krylov import Product, conjugate_residuals
from osop_jax.linalg.least_squares import filtered_if_singular, solve_by_filtering
from osop_jax.programs.qp import barrier
from osop_jax.programs.qp.barrier import Interior
from osop_jax.programs.qp.scaled import ScaledQP

# A slack or a force can do little more than double in a step, and may have 2⁶⁰ to go.
_MOST_STEPS = 100
_MOST_SOLVES = 60  # As for the derivative on an active set.
_ROUNDINGS = 30  # A residual of this many roundings of the point is only noise.
_CLEARLY_LESS = 0.1


def solve_newton(
    qp: ScaledQP, softness: Array, r: Array, t: Array, least_norm: bool = False
) -> tuple[Array, ...]:
    """Solve `Qx + Cᵀy = r`, `Cx − softness·y = t`. Return `x`, `y`, the residual and its start.

    With `least_norm`, the solution of a singular system does not drift along its null space.
    """
    n = r.size
    eps = epsilon(r)
    # This brings soft rows to the size of rigid ones, and keeps the system symmetric.
    weights = lax.rsqrt(1 + softness)

    def product(v: Array) -> Array:
        y = weights * v[n:]
        rows = qp.rows(v[:n]) - softness * y
        return jnp.concatenate([qp.hessian(v[:n]) + qp.adjoint(y), weights * rows])

    def preconditioner(on_x: float, on_y: float) -> Product:
        factor = qp.factor(on_x, 1 / (softness + on_y))

        def precondition(v: Array) -> Array:
            x, y = qp.solve(factor, v[:n], v[n:] / weights)
            return jnp.concatenate([x, y / weights])

        return precondition

    def filtered() -> Array:
        loose = eps**0.35  # It magnifies rounding along a null space only to ε^0.65.
        return solve_by_filtering(product, preconditioner(loose, loose), b)

    b = jnp.concatenate([r, weights * t])
    size = max_abs(b)
    b = divide(b, size)
    # Near a vertex `x` moves far less than `y`, so it needs every digit that there is.
    tight = preconditioner(*qp.solver.regularisation)
    v = conjugate_residuals(product, b, tol=eps, max_iter=_MOST_SOLVES, precondition=tight)
    if least_norm:  # The caller judges the residual, so none is too large here.
        v = filtered_if_singular(product, b, v, filtered, aim=eps, most=jnp.inf)
    return size * v[:n], size * weights * v[n:], size * max_abs(b - product(v)), size


class _Search(NamedTuple):
    """A point, with the largest relative change of a slack or a force in the step to it.

    Attributes:
        solved: Whether that step's linear system was solved, so that `change` can be trusted.
    """

    point: Interior
    change: Array
    solved: Array
    done: Array
    steps: Array


def find_centre(
    qp: ScaledQP, kappa: Array, x: Array, y: Array, wanted: Array
) -> tuple[Interior, Array]:
    """Return the central point by damped Newton steps from `(x, y)`, and whether it was found."""
    eps = epsilon(x)
    # Newton's method squares the error, so a step this short leaves two thirds of the digits.
    close = eps**0.3
    barred = barrier.barred_sides(qp)
    spread = jnp.sqrt(kappa)
    start = barrier.enter(qp, x, qp.project(qp.rows(x)), y, spread, spread)

    def step(last: _Search) -> _Search:
        old = last.point
        Cx = qp.rows(old.x)
        t = barrier.distance(qp, old, Cx, kappa)
        dx, dy, left, size = solve_newton(qp, barrier.softness(qp, old), -_imbalance(qp, old), t)
        far = jnp.ones_like(left)
        new, _ = barrier.advance(qp, old, Cx, kappa, (dx, dy), left <= size, far, in_step=True)
        ratios = new.slack / old.slack, new.force / old.force, new.slack * new.force / kappa
        change = max_abs(jnp.where(barred, jnp.stack(ratios) - 1, 0))
        noise = _ROUNDINGS * eps * (1 + sum(fold([old.x, old.y])))
        solved = left <= _CLEARLY_LESS * size + noise
        at_rounding = (change <= close) & (change >= last.change / 2)
        done = (solved & ((change <= eps**0.5) | at_rounding)) | ~(left <= size)
        return _Search(new, change, solved, done, last.steps + 1)

    def unfinished(last: _Search) -> Array:
        return ~last.done & (last.steps < _MOST_STEPS)

    first = _Search(start, jnp.ones_like(kappa), jnp.bool_(False), ~wanted, jnp.int32(0))
    end = lax.while_loop(unfinished, step, first)
    return end.point, end.solved & (end.change <= close) & ~_has_run_off(qp, start, end.point)


def _imbalance(qp: ScaledQP, point: Interior) -> Array:
    return qp.hessian(point.x) + qp.q + qp.adjoint(point.y)


def _has_run_off(qp: ScaledQP, start: Interior, end: Interior) -> Array:
    """Whether the search stopped only because rounding hides that there is no centre.

    If the constraints have no interior, some force grows without end, and its slack is never more
    than the error in the rows. If the solutions have no bound, the same holds the other way round.
    """
    Cx = qp.rows(end.x)
    on_equalities = max_abs(jnp.where(qp.lower == qp.upper, Cx - qp.upper, 0))
    row_error = jnp.abs(barrier.room(qp, Cx) - end.slack) + on_equalities
    squeezed = (end.force > 2 * start.force) & (row_error > _CLEARLY_LESS * end.slack)
    column_error = max_abs(_imbalance(qp, end))
    adrift = (end.slack > 2 * (1 + start.slack)) & (column_error > _CLEARLY_LESS * end.force)
    return jnp.any(barrier.barred_sides(qp) & (squeezed | adrift))
