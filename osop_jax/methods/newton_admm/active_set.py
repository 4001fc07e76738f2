"""Newton's step on the ADMM fixed point: one equality-constrained solve on the active rows."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from osop_jax.methods.qp import ScaledQP
from osop_jax.problems.qp.newton_system import SLACK


def active_sides(qp: Any, v: Array) -> Array:
    """Return +1 where `v = Cx + y/ρ` holds a row at its upper bound, −1 at its lower, else 0."""
    upper = (v > qp.upper) | (qp.lower == qp.upper)
    return jnp.where(upper, 1, jnp.where(v < qp.lower, -1, 0)).astype(jnp.int8)


def softness(qp: ScaledQP, sides: Array) -> Array:
    """Return the diagonal of the Newton system: active rows are rigid and the others slack."""
    return jnp.where(sides == 0, SLACK, 0).astype(qp.q.dtype)


def revised(qp: ScaledQP, sides: Array, x: Array, y: Array) -> Array:
    """Release the rows whose multiplier has the wrong sign, and add those that `x` violates."""
    held = jnp.where((sides * y > 0) | (qp.lower == qp.upper), sides, 0)
    return jnp.where(sides == 0, active_sides(qp, qp.rows(x)), held)


def distance(qp: ScaledQP, sides: Array, Cx: Array) -> Array:
    """Return how far each active row must move to reach its bound."""
    return jnp.where(sides == 0, 0, jnp.where(sides > 0, qp.upper, qp.lower) - Cx)
