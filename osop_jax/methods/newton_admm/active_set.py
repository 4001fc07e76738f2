"""Newton's step on the ADMM fixed point: one equality-constrained solve on the active rows."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from osop_jax.methods.newton_admm.linear import SLACK, Direction, refined_solve
from osop_jax.methods.qp import ScaledQP


def active_sides(qp: Any, v: Array) -> Array:
    """Return +1 for the rows that `v = Cx + y/ρ` holds at the upper bound, −1 at the lower, else 0."""
    upper = (v > qp.upper) | (qp.lower == qp.upper)
    return jnp.where(upper, 1, jnp.where(v < qp.lower, -1, 0)).astype(jnp.int8)


def softness(qp: ScaledQP, sides: Array) -> Array:
    """Return the diagonal of the Newton system: active rows are rigid and the others slack."""
    return jnp.where(sides == 0, SLACK, 0).astype(qp.q.dtype)


def revised(qp: ScaledQP, sides: Array, x: Array, y: Array) -> Array:
    """Release the rows whose multiplier has the wrong sign, and add those that `x` violates."""
    held = jnp.where((sides * y > 0) | (qp.lower == qp.upper), sides, 0)
    return jnp.where(sides == 0, active_sides(qp, qp.rows(x)), held)


def step(qp: ScaledQP, factor: Any, sides: Array, x: Array, y: Array) -> Direction:
    """Return the KKT point nearest `(x, y)` that has exactly the rows of `sides` active."""
    y = jnp.where(sides == 0, 0, y)
    r = -(qp.hessian(x) + qp.q + qp.adjoint(y))
    t = jnp.where(sides == 0, 0, jnp.where(sides > 0, qp.upper, qp.lower) - qp.rows(x))
    rtol = float(jnp.finfo(x.dtype).eps) ** 0.75
    move = refined_solve(qp, factor, softness(qp, sides), r, t, rtol, max_solves=8)
    return move._replace(x=x + move.x, y=jnp.where(sides == 0, 0, y + move.y))
