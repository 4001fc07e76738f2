"""How much the Newton system is regularised, and how well it must be solved.

A factorisation without pivoting breaks down unless both diagonal blocks are regularised. But what
is added to a block holds back the step that would clear its residual. So the amounts follow what
each solve achieved.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax.core.arrays import epsilon
from osop_jax.linalg.solvers.bordered import BorderedSolver
from osop_jax.programs.qp.newton_system import Blocks, Direction
from osop_jax.programs.scaled import ScaledProgram

# A breakdown wastes a factorisation, so the boost rises fast and falls slowly.
_RISE = 30.0
_FALL = 0.5
_MOST_BOOST = 1e6

# A block that misses its target threefold sheds nine tenths of its regularisation. The skew then
# fades, since the other block bears more meanwhile.
_MISS = 3.0
_SHIFT = 10.0
_FADE = 0.9
_MOST_SKEW = 1e4

# A solve that leaves this share of its right-hand side is held back by its larger residual.
_POOR = 1e-3

# Sizes of `x` and `y` that are further apart than this are those of a runaway iterate, by the bits
# of a float. A long chain of nearly dependent rows has true multipliers of a million times `x`.
_MOST_BALANCE = {32: 1e4, 64: 1e7}
# A soft row's penalty says nothing of the other multipliers. Stiffer rows would round `Q` away.
_MOST_SOFT_BALANCE = 1e3

# Rounding gives a flat direction of `Q` a slight curvature of either sign. This many of the data's
# epsilons outweigh it.
_DATA_ROUNDINGS = 4


class Regularisation(NamedTuple):
    """Factors on the least regularisation that the linear solver bears.

    Attributes:
        boost: On both blocks. It grows when a factorisation breaks down.
        skew: On the block of `x`, and its inverse on that of `y`.
        unresolved: What the last solve left of the residuals, as a share of the duality gap's
            terms: each residual times the size of the variable that it multiplies.
    """

    boost: Array
    skew: Array
    unresolved: Array


class Magnitudes(NamedTuple):
    """The largest entries of `x` and `y`."""

    x: Array
    y: Array


def initial(like: Array) -> Regularisation:
    """Return the least regularisation."""
    one = jnp.ones((), like.dtype)
    return Regularisation(one, one, jnp.zeros_like(one))


def amounts(qp: ScaledProgram, state: Regularisation, sizes: Magnitudes) -> tuple[Array, Array]:
    """Return what to add to the diagonal for `x` and for `y`, in the units of the iterate."""
    most = _MOST_BALANCE[jnp.finfo(sizes.x.dtype).bits]
    if isinstance(qp.solver, BorderedSolver):
        most = _MOST_SOFT_BALANCE
    balance = state.skew * jnp.clip(sizes.y / sizes.x, 1 / most, most)
    least_on_x, least_on_y = qp.solver.regularisation
    on_x = state.boost * least_on_x * balance
    if qp.rounding > epsilon(sizes.x) and not qp.is_linear:
        columns, _, cost = qp.scaling
        diagonal = cost * columns**2 * jnp.abs(qp.solver.Q.diagonal())
        on_x += _DATA_ROUNDINGS * qp.rounding * diagonal
    return on_x, state.boost * least_on_y / balance


def _rounding(sizes: Magnitudes) -> Blocks:
    eps = 10 * epsilon(sizes.x)
    return Blocks(dual=eps * sizes.y, primal=eps * sizes.x)


def targets(residuals: Blocks, mu: Array, sizes: Magnitudes) -> Blocks:
    """Return what a barrier step may leave of each residual.

    It must remove nine tenths, unless the rest counts for less than the barrier or than rounding.
    """
    rounding = _rounding(sizes)
    dual = jnp.maximum(residuals.dual / 10, mu / sizes.x)
    primal = jnp.maximum(residuals.primal / 10, mu / sizes.y)
    return Blocks(jnp.maximum(dual, rounding.dual), jnp.maximum(primal, rounding.primal))


def adapt(
    state: Regularisation, move: Direction, wanted: Blocks, sizes: Magnitudes, sound: Array
) -> Regularisation:
    """Return the state after a barrier step's solve, which broke down unless it is `sound`."""
    boost = jnp.clip(state.boost * jnp.where(sound, _FALL, _RISE), 1, _MOST_BOOST)

    dual_miss = move.left.dual / wanted.dual
    primal_miss = move.left.primal / wanted.primal
    poor = move.error > _POOR
    rows_lag = jnp.where(poor, move.left.primal > move.left.dual, primal_miss > dual_miss)
    shifted = state.skew * jnp.where(rows_lag, _SHIFT, 1 / _SHIFT)
    missed = poor | (jnp.maximum(dual_miss, primal_miss) > _MISS)
    skew = jnp.where(missed, shifted, jnp.exp(_FADE * jnp.log(state.skew)))
    skew = jnp.clip(skew, 1 / _MOST_SKEW, _MOST_SKEW)

    rounding = _rounding(sizes)
    dual_part = (move.left.dual - rounding.dual) * sizes.x
    primal_part = (move.left.primal - rounding.primal) * sizes.y
    unresolved = jnp.maximum(jnp.maximum(dual_part, primal_part), 0)
    return Regularisation(
        boost, jnp.where(sound, skew, state.skew), jnp.where(sound, unresolved, state.unresolved)
    )
