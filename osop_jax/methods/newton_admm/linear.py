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


class Direction(NamedTuple):
    """A solution of the Newton system, the residual of each block, and the solves it took."""

    x: Array
    y: Array
    dual_error: Array
    primal_error: Array
    solves: Array

    @property
    def error(self) -> Array:
        """The larger residual."""
        return jnp.maximum(self.dual_error, self.primal_error)


def refined_solve(
    qp: ScaledQP, factor: Any, softness: Array, r: Array, t: Array, rtol: Array
) -> Direction:
    """Solve `Qx + Cᵀy = r`, `Cx − softness·y = t` by refinement with a regularised factor.

    Each pass is a step of the proximal method of multipliers, so singular systems do no harm.
    Residuals are relative to the right-hand side. Refinement ends at `rtol`, or once a pass fails
    to halve the residual.
    """
    scale = jnp.maximum(*fold([r, t / (1 + softness)])) + jnp.finfo(r.dtype).tiny

    def improve(carry: tuple[Direction, Array, Array, Array]) -> Any:
        old, dual, primal, _ = carry
        dx, dy = qp.solve(factor, dual, primal)
        x, y = old.x + dx, old.y + dy
        dual = r - qp.hessian(x) - qp.adjoint(y)
        primal = t - qp.rows(x) + softness * y
        dual_error, primal_error = fold([dual / scale, primal / (1 + softness) / scale])
        new = Direction(x, y, dual_error, primal_error, old.solves + 1)
        again = (new.error > rtol) & (new.error < old.error / 2) & (new.solves < _MAX_SOLVES)
        return new, dual, primal, again

    one = jnp.ones_like(scale)
    start = Direction(jnp.zeros_like(r), jnp.zeros_like(t), one, one, jnp.int32(0))
    return lax.while_loop(lambda carry: carry[-1], improve, (start, r, t, jnp.bool_(True)))[0]
