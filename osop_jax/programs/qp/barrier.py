"""Newton's step on the barrier-smoothed optimality conditions (Mehrotra's predictor-corrector).

Each row has two sides, `sign·(Cx − bound) + slack = 0` with signs −1 and +1, stored as arrays of
shape `(2, rows)`. An equality uses its upper side, with no slack and a force of either sign.

At the central point that `smoothing=κ` asks for, a row's multiplier is `κ/(u − Cx) − κ/(Cx − l)`.
Solved for the slack on the nearer side, that is the condition on an active set with one more term,
and it stays accurate for any κ.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.tracing.pytree import select
from osop_jax.core.arrays import divide, epsilon, max_abs
from osop_jax.linalg.krylov import Product, conjugate_residuals
from osop_jax.linalg.singular import filtered_if_singular, solve_by_filtering
from osop_jax.linalg.vectors import fold
from osop_jax.programs.data import Data
from osop_jax.programs.derivative import BlockSolve
from osop_jax.programs.qp.newton_system import MOST_EXACT_SOLVES, SLACK
from osop_jax.programs.scaled import PrimalDual, ScaledProgram, Scaling

# A step stops short of the nearest bound by a share that follows the error, within these limits. So
# the last steps are long, and the first do not jam against a bound.
_LEFT_OF_THE_WAY = 1e-3, 1e-2

# If the barrier fades while a residual stays, the iterate is trapped at the wrong bounds. So it is
# held at this share of what the linear solves leave, though it always falls by a tenth.
_HOLD = 1e-3
_SLOWEST_FALL = 0.9

# A slack or a force can do little more than double in a step, and may have 2⁶⁰ to go.
_MOST_CENTRING_STEPS = 100
_NOISE_ROUNDINGS = 30  # A residual of this many roundings of the point is only noise.
_CLEARLY_LESS = 0.1


class Interior(NamedTuple):
    """A point whose slacks and forces are positive on every side that has a barrier."""

    x: Array
    slack: Array
    force: Array
    equality_force: Array

    @property
    def y(self) -> Array:
        """The multipliers of the rows."""
        return self.force[1] - self.force[0] + self.equality_force


def _both(lower: Array, upper: Array) -> Array:
    return jnp.where(jnp.arange(2)[:, None] == 0, lower, upper)


def _swapped(sides: Array) -> Array:
    return _both(sides[1], sides[0])


def barred_sides(qp: ScaledProgram) -> Array:
    """Return which sides have a barrier."""
    return jnp.isfinite(_both(qp.lower, qp.upper)) & (qp.lower != qp.upper)


def room(qp: ScaledProgram, Cx: Array) -> Array:
    """Return the distance to each side's bound, or 1 where there is no barrier."""
    return jnp.where(barred_sides(qp), _both(Cx - qp.lower, qp.upper - Cx), 1)


def enter(qp: ScaledProgram, x: Array, z: Array, y: Array, primal: Array, dual: Array) -> Interior:
    """Centre ADMM's `(x, z, y)`, moving slacks by about `primal` and forces by about `dual`."""
    v = room(qp, z) / primal - jnp.maximum(_both(-y, y), 0) / dual
    root = jnp.abs(v) + 2 / (jnp.abs(v) + jnp.sqrt(v * v + 4))
    ratio = jnp.where(v > 0, root, 1 / root)
    barred = barred_sides(qp)
    slack = jnp.where(barred, primal * ratio, 1)
    force = jnp.where(barred, dual / ratio, 0)
    return Interior(x, slack, force, jnp.where(qp.lower == qp.upper, y, 0))


def softness(qp: ScaledProgram, point: Interior) -> Array:
    """Return the diagonal of the Newton system, which is slack over force."""
    stiffness = point.force / point.slack
    return jnp.where(qp.lower == qp.upper, 0, 1 / (stiffness[0] + stiffness[1] + 1 / SLACK))


def _push(qp: ScaledProgram, point: Interior, Cx: Array, target: Array) -> Array:
    """Return the change of each force if `x` stood still and `slack·force` went to `target`."""
    return jnp.where(barred_sides(qp), (target - point.force * room(qp, Cx)) / point.slack, 0)


def distance(qp: ScaledProgram, point: Interior, Cx: Array, target: Array) -> Array:
    """Return the rows' right-hand side of the Newton system that aims `slack·force` at `target`."""
    lower, upper = _push(qp, point, Cx, target)
    return jnp.where(qp.lower == qp.upper, qp.upper - Cx, softness(qp, point) * (lower - upper))


def _changes(
    qp: ScaledProgram, point: Interior, Cx: Array, target: Array, dy: Array
) -> tuple[Array, Array, list[Array]]:
    """Return the changes of slack and force that go with `dy`, and each one's fastest fall."""
    _, slack, force, _ = point
    barred = barred_sides(qp)
    push = _push(qp, point, Cx, target)
    stiffness = force / slack
    share = stiffness / (stiffness[0] + stiffness[1] + jnp.finfo(dy.dtype).tiny)
    d_force = share * (_both(-dy, dy) + _swapped(push)) + _swapped(share) * push
    d_slack = jnp.where(barred, (target - slack * d_force) / force - slack, 0)
    shrinking = (jnp.where(barred, -v, 0) for v in (d_slack / slack, d_force / force))
    return d_slack, d_force, fold([jnp.maximum(v, 0) for v in shrinking])


def _lengths(rates: list[Array], reach: Any, in_step: bool = False) -> tuple[Array, Array]:
    """Return how far the slacks and the forces go: the share `reach` of the way to the first zero.

    Unequal lengths save about one step in twelve. But they let one kind of residual lag, and
    float32 has too few steps left to catch up.
    """
    primal, dual = (1 / jnp.maximum(rate / reach, 1) for rate in rates)
    if in_step or primal.dtype == jnp.float32:
        return jnp.minimum(primal, dual), jnp.minimum(primal, dual)
    return primal, dual


def aim(
    qp: ScaledProgram, factor: Any, point: Interior, Cx: Array, r: Array, unresolved: Array
) -> tuple[Array, Array]:
    """Return the target for each `slack·force`, and their present mean `μ`.

    The centring follows from how far a step aimed at zero would get.
    """
    zero = jnp.zeros_like(point.slack)
    dy = qp.solve(factor, r, distance(qp, point, Cx, zero))[1]
    d_slack, d_force, rates = _changes(qp, point, Cx, zero, dy)
    primal, dual = _lengths(rates, 1)
    reached = (point.slack + primal * d_slack) * (point.force + dual * d_force)
    gap, new_gap, count = fold(sums=[point.slack * point.force, reached, barred_sides(qp)])
    left = jnp.clip(divide(new_gap, gap), 0, 1)
    mu = divide(gap, count)
    least = jnp.minimum(_SLOWEST_FALL * mu, _HOLD * unresolved)
    return jnp.maximum(left**3 * mu, least) - d_slack * d_force, mu


def advance(
    qp: ScaledProgram,
    point: Interior,
    Cx: Array,
    target: Array,
    move: tuple[Array, Array],
    sound: Array,
    error: Array,
    in_step: bool = False,
) -> tuple[Interior, Array]:
    """Follow the `move` of `x` and `y` as far as the bounds allow, or stay if it is not `sound`.

    Also return the share of the move that the bounds allow.
    """
    dx, dy = move
    d_slack, d_force, rates = _changes(qp, point, Cx, target, dy)
    reach = 1 - jnp.clip(error, *_LEFT_OF_THE_WAY)
    primal, dual = _lengths(rates, reach, in_step)
    moved = Interior(
        x=point.x + primal * dx,
        slack=point.slack + primal * d_slack,
        force=point.force + dual * d_force,
        equality_force=point.equality_force + dual * jnp.where(qp.lower == qp.upper, dy, 0),
    )
    length = jnp.minimum(primal, dual)
    return select(sound & (length > 0), moved, point), length


def pressed_sides(qp: ScaledProgram, old: Interior, new: Interior) -> Array:
    """Guess the active set: the sides whose slack shrank by a larger factor than their force."""
    lower, upper = new.force * old.slack > new.slack * old.force
    return jnp.where(upper | (qp.lower == qp.upper), 1, jnp.where(lower, -1, 0)).astype(jnp.int8)


class Centre(NamedTuple):
    """A `smoothing.Centre`, whose `sides` are each row's nearer bound.

    Attributes:
        softness: The diagonal of the Newton system, in equilibrated units.
    """

    sides: Array
    found: Array
    softness: Array

    def slack(self, data: Data, units: Scaling, y: Array, kappa: Array) -> Array:
        return self.sides * _nearer_slack(data, self.sides, y, kappa)

    def solve(self, program: ScaledProgram, point: PrimalDual, kappa: Array) -> BlockSolve:
        def solve(r: Array, t: Array) -> tuple[Array, Array]:
            x, y, left, size = _solve_newton(program, self.softness, r, t, least_norm=True)
            # The solve aims at every digit, and has failed with fewer than a third of them.
            sound = left <= epsilon(r) ** (1 / 3) * size
            return jnp.where(sound, x, jnp.nan), jnp.where(sound, y, jnp.nan)

        return solve


def find_centre(
    qp: ScaledProgram, start: PrimalDual, kappa: Array, wanted: Array
) -> tuple[PrimalDual, Centre]:
    """Return the central point, or `start` if none is found. All is equilibrated."""
    point, found = _search(qp, kappa, start.x, start.y, wanted)
    diagonal = softness(qp, point)
    # A row that is as soft as one with no bounds counts as one.
    held = found & (diagonal < SLACK / 2)
    sides = jnp.where(held, jnp.where(point.y < 0, -1, 1), 0).astype(jnp.int8)
    return select(found, PrimalDual(point.x, point.y), start), Centre(sides, found, diagonal)


def _nearer_slack(data: Data, sides: Array, y: Array, kappa: Array) -> Array:
    """Return the slack that gives each row the multiplier `y`, or 0 where it has no barrier."""
    barred = (sides != 0) & (data.lower != data.upper)
    two_sided = barred & jnp.isfinite(data.lower) & jnp.isfinite(data.upper)
    half_width = jnp.where(two_sided, data.upper - data.lower, 2) / 2
    force = jnp.where(barred, sides * y, 1)
    # The result does not depend on this unit of force, which keeps the squares within range.
    unit = lax.stop_gradient(force + jnp.where(two_sided, kappa / half_width, 0))
    force = force / unit
    length = kappa / unit
    # What either bound would exert on a row at the middle of its range.
    middle = jnp.where(two_sided, length / half_width, 0)
    both = jnp.sqrt(force**2 + middle**2)
    return jnp.where(barred, length * (1 + middle / (both + force)) / (middle + both), 0)


def _solve_newton(
    qp: ScaledProgram, softness: Array, r: Array, t: Array, least_norm: bool = False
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
    v = conjugate_residuals(product, b, tol=eps, max_iter=MOST_EXACT_SOLVES, precondition=tight)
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


def _search(
    qp: ScaledProgram, kappa: Array, x: Array, y: Array, wanted: Array
) -> tuple[Interior, Array]:
    """Return the central point by damped Newton steps from `(x, y)`, and whether it was found."""
    eps = epsilon(x)
    # Newton's method squares the error, so a step this short leaves two thirds of the digits.
    close = eps**0.3
    barred = barred_sides(qp)
    spread = jnp.sqrt(kappa)
    start = enter(qp, x, qp.project(qp.rows(x)), y, spread, spread)

    def step(last: _Search) -> _Search:
        old = last.point
        Cx = qp.rows(old.x)
        t = distance(qp, old, Cx, kappa)
        dx, dy, left, size = _solve_newton(qp, softness(qp, old), -_imbalance(qp, old), t)
        far = jnp.ones_like(left)
        new, _ = advance(qp, old, Cx, kappa, (dx, dy), left <= size, far, in_step=True)
        ratios = new.slack / old.slack, new.force / old.force, new.slack * new.force / kappa
        change = max_abs(jnp.where(barred, jnp.stack(ratios) - 1, 0))
        noise = _NOISE_ROUNDINGS * eps * (1 + sum(fold([old.x, old.y])))
        solved = left <= _CLEARLY_LESS * size + noise
        at_rounding = (change <= close) & (change >= last.change / 2)
        done = (solved & ((change <= eps**0.5) | at_rounding)) | ~(left <= size)
        return _Search(new, change, solved, done, last.steps + 1)

    def unfinished(last: _Search) -> Array:
        return ~last.done & (last.steps < _MOST_CENTRING_STEPS)

    first = _Search(start, jnp.ones_like(kappa), jnp.bool_(False), ~wanted, jnp.int32(0))
    end = lax.while_loop(unfinished, step, first)
    return end.point, end.solved & (end.change <= close) & ~_has_run_off(qp, start, end.point)


def _imbalance(qp: ScaledProgram, point: Interior) -> Array:
    return qp.hessian(point.x) + qp.q + qp.adjoint(point.y)


def _has_run_off(qp: ScaledProgram, start: Interior, end: Interior) -> Array:
    """Whether the search stopped only because rounding hides that there is no centre.

    If the constraints have no interior, some force grows without end, and its slack is never more
    than the error in the rows. If the solutions have no bound, the same holds the other way round.
    """
    Cx = qp.rows(end.x)
    on_equalities = max_abs(jnp.where(qp.lower == qp.upper, Cx - qp.upper, 0))
    row_error = jnp.abs(room(qp, Cx) - end.slack) + on_equalities
    squeezed = (end.force > 2 * start.force) & (row_error > _CLEARLY_LESS * end.slack)
    column_error = max_abs(_imbalance(qp, end))
    adrift = (end.slack > 2 * (1 + start.slack)) & (column_error > _CLEARLY_LESS * end.force)
    return jnp.any(barred_sides(qp) & (squeezed | adrift))
