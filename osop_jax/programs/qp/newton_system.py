"""The regularised Newton system that the default method and the derivative share.

An active set is given as `sides`: +1 for a row held at its upper bound, −1 at its lower, else 0.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.linalg.folds import fold
from osop_jax.programs.qp.scaled import ScaledQP

SLACK = 1e20
"""The softness of a row that exerts no force."""

_MAX_SOLVES = 6  # A sound factor gains several digits a pass.


class Blocks(NamedTuple):
    """A number for each block of the Newton system."""

    dual: Array
    """For stationarity."""
    primal: Array
    """For the rows."""


class Direction(NamedTuple):
    """A solution of the Newton system.

    Attributes:
        last: The last pass's change of `x` and `y`. If the system is singular and has no solution,
            that is a null vector, and a far cleaner one than the whole.
        left: The largest residual in each block.
        error: The larger of those, over the largest entry of the right-hand side.
    """

    x: Array
    y: Array
    last: tuple[Array, Array]
    left: Blocks
    error: Array
    solves: Array


def refined_solve(
    qp: ScaledQP,
    factor: Any,
    softness: Array,
    r: Array,
    t: Array,
    rtol: Array | float,
    enough: Blocks | None = None,
) -> Direction:
    """Solve `Qx + Cᵀy = r`, `Cx − softness·y = t` by refinement with a regularised factor.

    Each pass is a step of the proximal method of multipliers, so singular systems do no harm.
    Refinement ends when the relative residual is within `rtol` and each block's is within `enough`,
    or once a later pass fails to halve the residual.
    """
    scale = jnp.maximum(*fold([r, t / (1 + softness)])) + jnp.finfo(r.dtype).tiny

    def improve(carry: tuple[Direction, Array, Array, Array]) -> Any:
        old, dual, primal, _ = carry
        dx, dy = qp.solve(factor, dual, primal)
        x = old.x + dx
        y = old.y + dy
        dual = r - qp.hessian(x) - qp.adjoint(y)
        primal = t - qp.rows(x) + softness * y
        left = Blocks(*fold([dual, primal / (1 + softness)]))
        new = Direction(x, y, (dx, dy), left, jnp.maximum(*left) / scale, old.solves + 1)
        short = new.error > rtol
        if enough is not None:
            short |= (left.dual > enough.dual) | (left.primal > enough.primal)
        gaining = (new.error < old.error / 2) | ((new.solves == 1) & (new.error < 2))
        again = short & gaining & (new.solves < _MAX_SOLVES)
        return new, dual, primal, again

    zeros = jnp.zeros_like(r), jnp.zeros_like(t)
    start = Direction(*zeros, zeros, Blocks(scale, scale), jnp.ones_like(scale), jnp.int32(0))
    return lax.while_loop(lambda carry: carry[-1], improve, (start, r, t, jnp.bool_(True)))[0]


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
