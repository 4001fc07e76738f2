"""The regularised Newton system that the finish and the derivative share."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax._arrays import max_abs
from osop_jax.methods.qp import ScaledQP

SLACK = 1e20
"""The softness of a row that exerts no force."""


class Direction(NamedTuple):
    """A solution of the Newton system, its relative residual, and the linear solves it took."""

    x: Array
    y: Array
    error: Array
    solves: Array


def refined_solve(
    qp: ScaledQP, factor: Any, softness: Array, r: Array, t: Array, rtol: float, max_solves: int
) -> Direction:
    """Solve `Qx + Cᵀy = r`, `Cx − softness·y = t` by refinement with a regularised factor.

    Each pass is a step of the proximal method of multipliers, so singular systems do no harm.
    Refinement ends at the relative residual `rtol`, or once a pass fails to halve the residual.
    """

    def size(dual: Array, primal: Array) -> Array:
        return jnp.maximum(max_abs(dual), max_abs(primal / (1 + softness)))

    scale = size(r, t) + jnp.finfo(r.dtype).tiny

    def improve(carry: tuple[Direction, Array, Array, Array]) -> Any:
        old, dual, primal, _ = carry
        dx, dy = qp.solve(factor, dual, primal)
        x, y = old.x + dx, old.y + dy
        dual = r - qp.hessian(x) - qp.adjoint(y)
        primal = t - qp.rows(x) + softness * y
        error = size(dual, primal) / scale
        keep = (error < old.error) | (old.solves == 0)
        x, y = jnp.where(keep, x, old.x), jnp.where(keep, y, old.y)
        new = Direction(x, y, jnp.where(keep, error, old.error), old.solves + 1)
        return (
            new,
            dual,
            primal,
            (error > rtol) & (error < old.error / 2) & (new.solves < max_solves),
        )

    start = Direction(
        jnp.zeros_like(r), jnp.zeros_like(t), jnp.full_like(scale, jnp.inf), jnp.int32(0)
    )
    return lax.while_loop(lambda carry: carry[-1], improve, (start, r, t, jnp.bool_(True)))[0]
