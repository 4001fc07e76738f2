"""Newton's step on the barrier-smoothed optimality conditions (Mehrotra's predictor-corrector).

Each row has two sides, `sign·(Cx − bound) + slack = 0` with signs −1 and +1, stored as arrays of
shape `(2, rows)`. An equality uses its upper side, with no slack and a force of either sign.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.pytree import select
from osop_jax.core.arrays import divide
from osop_jax.linalg.vectors import fold
from osop_jax.programs.qp.newton_system import SLACK
from osop_jax.programs.scaled import ScaledProgram

# A step stops short of the nearest bound by a share that follows the error, within these limits. So
# the last steps are long, and the first do not jam against a bound.
_LEFT_OF_THE_WAY = 1e-3, 1e-2

# If the barrier fades while a residual stays, the iterate is trapped at the wrong bounds. So it is
# held at this share of what the linear solves leave, though it always falls by a tenth.
_HOLD = 1e-3
_SLOWEST_FALL = 0.9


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
