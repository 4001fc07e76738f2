"""The regularised Newton system that the finish and the derivative share."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.linalg.folds import fold
from osop_jax.methods.qp import ScaledQP

SLACK = 1e20
"""The softness of a row that exerts no force."""

_MAX_SOLVES = 6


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
