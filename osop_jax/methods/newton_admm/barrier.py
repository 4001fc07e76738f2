"""Newton's step on the barrier-smoothed optimality conditions (Mehrotra's predictor-corrector).

Each row has two sides, `sign·(Cx − bound) + slack = 0` with signs −1 and +1, stored as arrays of
shape `(2, rows)`. An equality uses its upper side, with no slack and a force of either sign.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax.methods.newton_admm.linear import SLACK, Direction, refined_solve
from osop_jax.methods.qp import ScaledQP

_TO_BOUNDARY = 0.99
_RTOL = 1e-6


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


def _barred(qp: ScaledQP) -> Array:
    return jnp.isfinite(jnp.stack([qp.lower, qp.upper])) & (qp.lower != qp.upper)


def _room(qp: ScaledQP, Cx: Array) -> Array:
    return jnp.where(_barred(qp), jnp.stack([Cx - qp.lower, qp.upper - Cx]), 1)


def enter(qp: ScaledQP, x: Array, y: Array, primal: Array, dual: Array) -> Interior:
    """Centre `(x, y)`, moving slacks by about `primal` and forces by about `dual`."""
    pull = jnp.maximum(jnp.stack([-y, y]), 0)
    v = _room(qp, qp.rows(x)) / primal - pull / dual
    root = (jnp.abs(v) + jnp.hypot(v, 2)) / 2
    ratio = jnp.where(v > 0, root, 1 / root)
    barred = _barred(qp)
    slack, force = jnp.where(barred, primal * ratio, 1), jnp.where(barred, dual / ratio, 0)
    return Interior(x, slack, force, jnp.where(qp.lower == qp.upper, y, 0))


def softness(qp: ScaledQP, point: Interior) -> Array:
    """Return the diagonal of the Newton system, which is slack over force."""
    stiffness = jnp.sum(point.force / point.slack, axis=0)
    return jnp.where(qp.lower == qp.upper, 0, 1 / (stiffness + 1 / SLACK))


def step(qp: ScaledQP, factor: Any, point: Interior) -> tuple[Interior, Direction]:
    """Return the next point, and the Newton direction that led to it."""
    x, slack, force, equality_force = point
    barred, equal, soft = _barred(qp), qp.lower == qp.upper, softness(qp, point)
    sign = jnp.array([[-1], [1]], x.dtype)
    Cx = qp.rows(x)
    r = -(qp.hessian(x) + qp.q + qp.adjoint(point.y))
    excess = slack - _room(qp, Cx)
    stiffness = force / slack
    share = stiffness / (jnp.sum(stiffness, axis=0) + jnp.finfo(x.dtype).tiny)

    def push(target: Array) -> Array:
        """The change of each force, if `x` stood still and `slack·force` went to `target`."""
        return jnp.where(barred, stiffness * excess - force + target / slack, 0)

    def rhs(target: Array) -> Array:
        return jnp.where(equal, qp.upper - Cx, -soft * jnp.sum(sign * push(target), axis=0))

    def changes(target: Array, dy: Array) -> tuple[Array, Array]:
        own = push(target)
        d_force = share * (sign * dy + own[::-1]) + share[::-1] * own
        d_slack = (target - slack * d_force) / jnp.where(barred, force, 1) - slack
        return jnp.where(barred, d_slack, 0), d_force

    def reach(d_slack: Array, d_force: Array) -> Array:
        """The reciprocal of the longest step that stays inside."""
        shrink = jnp.maximum(-d_slack / slack, -d_force / jnp.where(barred, force, 1))
        return jnp.max(shrink)

    count = jnp.maximum(jnp.sum(barred), 1).astype(x.dtype)
    zero = jnp.zeros_like(slack)
    d_slack, d_force = changes(zero, qp.solve(factor, r, rhs(zero))[1])
    length = 1 / jnp.maximum(reach(d_slack, d_force), 1)
    gap = jnp.sum(slack * force) + jnp.finfo(x.dtype).tiny
    centring = (jnp.sum((slack + length * d_slack) * (force + length * d_force)) / gap) ** 3
    target = jnp.minimum(centring, 1) * gap / count - d_slack * d_force

    move = refined_solve(qp, factor, soft, r, rhs(target), _RTOL, max_solves=4)
    d_slack, d_force = changes(target, move.y)
    length = 1 / jnp.maximum(reach(d_slack, d_force) / _TO_BOUNDARY, 1)
    point = Interior(
        x + length * move.x,
        slack + length * d_slack,
        force + length * d_force,
        equality_force + length * jnp.where(equal, move.y, 0),
    )
    return point, move._replace(solves=move.solves + 1)


def pressed_sides(qp: ScaledQP, old: Interior, new: Interior) -> Array:
    """Guess the active set: the sides whose slack shrank by a larger factor than their force."""
    lower, upper = new.force * old.slack > new.slack * old.force
    return jnp.where(upper | (qp.lower == qp.upper), 1, jnp.where(lower, -1, 0)).astype(jnp.int8)
