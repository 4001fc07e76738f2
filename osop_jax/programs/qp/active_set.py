"""Which constraints are active at a solution: reading that off a point, and verifying it.

A set is given as `sides`: +1 for a constraint held at its upper bound, −1 at its lower, else 0.
Slacks and multipliers are compared as shares of the terms beside them, so no unit enters.
A constraint whose slack and multiplier are both zero, to rounding, counts as inactive.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.tracing.pytree import select
from osop_jax.core.arrays import divide, epsilon
from osop_jax.linalg.vectors import fold
from osop_jax.programs.data import Data
from osop_jax.programs.equilibration import Sizes
from osop_jax.programs.kkt import Products
from osop_jax.programs.qp import newton_system
from osop_jax.programs.qp.explicit import written_out
from osop_jax.programs.qp.newton_system import refined_solve
from osop_jax.programs.scaled import PrimalDual, ScaledProgram

# The conditioning of the active rows may magnify a point's error this much in a slack or a
# multiplier. A set with no more margin than that is degenerate.
_MAGNIFICATION = 1000

# Rows that are nearly dependent magnify it by the square of their condition number. A set needs
# this margin to be used unverified, and so in float32 it never is.
_WORST_MAGNIFICATION = 1e7

# An interior point leaves a weakly active constraint with a slack and a multiplier of like size.
_LIKE = 30

# The first rounds change every wrong constraint at once, which is quick but may cycle.
_BLOCK_ROUNDS = 4
_MOST_ROUNDS = 100
_SHORT = 0.05  # Of the size of the point.

# A set holds if this many solves found nothing wrong, though the solver cannot reach rounding.
_QUIET_ROUNDS = 6

_CANCELLING = 300  # What then counts as zero is still thirty roundings of the terms.
_BALANCED = 100  # Stationarity holds if it misses by no more than this many roundings.
_MOST_STRETCH = 1e3  # Any more would magnify the noise in `y` to the size of a multiplier.


class Weights(NamedTuple):
    """For each constraint, the factors that make its slack and its multiplier relative."""

    slack: Array
    multiplier: Array


def weigh(data: Data, sizes: Sizes, point: Products) -> Weights:
    """A slack counts against its row's terms, and a multiplier against its columns'."""
    m = data.A.shape[0]
    units = sizes.units
    rows = point.row_terms(data) + sizes.bounds.least / units.stacked
    unit = 1 / (units.cost * units.columns)
    terms = point.column_terms(data)
    # Huge forces that cancel, as those of soft rows do, hide a small one only by their rounding.
    columns = jnp.clip(unit, terms / _CANCELLING, terms) + sizes.costs.least * unit
    on_rows = data.A.row_norms(1 / columns) if m else rows[:0]
    return Weights(1 / rows, jnp.concatenate([on_rows, 1 / columns]))


def _zero(like: Array) -> float:
    """Return the relative size that counts as zero. Float32 can spare only a few roundings."""
    return min(epsilon(like) ** 0.75, 4e-7)


class Reading(NamedTuple):
    """The set that a point shows, and how far the point's error leaves that set in doubt.

    Attributes:
        degenerate: Whether the set may be impossible to tell, or hang on the data's rounding.
        certain: Whether the point solves the problem on that set so well that it verifies it.
    """

    sides: Array
    degenerate: Array
    certain: Array


def read(data: Data, sizes: Sizes, x: Array, y: Array, error: Array, rounding: float) -> Reading:
    """Return the constraints whose multiplier outweighs their slack."""
    point = Products.at(data, x, y)
    weights = weigh(data, sizes, point)
    Cx = jnp.concatenate([point.Ax, x])
    below = Cx - data.lower
    above = data.upper - Cx
    slack = jnp.where(y > 0, above, jnp.where(y < 0, below, jnp.minimum(below, above)))
    slack = weights.slack * jnp.maximum(slack, 0)
    force = weights.multiplier * jnp.abs(y)

    equality = data.lower == data.upper
    active = equality | (force > jnp.maximum(slack, _zero(x)))
    sides = jnp.where(active, jnp.where(y < 0, -1, 1), 0).astype(jnp.int8)

    # An empty row has no weight, and no bearing on anything.
    matters = weights.multiplier > 0
    margin = jnp.maximum(slack, force) - _LIKE * jnp.minimum(slack, force)
    error = error + epsilon(x)
    doubt = jnp.where(matters & ~equality, error / jnp.maximum(margin, error), 0)
    doubt, pressed, held = fold([doubt], [matters & active & ~equality, matters & active])
    # With more active constraints than variables, the multipliers do not show which ones bind.
    crowded = (pressed > 0) & (held > x.size)
    degenerate = crowded | ~(jnp.maximum(_MAGNIFICATION, _LIKE * rounding / error) * doubt < 1)
    # Along a nearly flat direction, any force that is left over may move a slack all the way to 0.
    is_exact = error < _BALANCED * epsilon(x)
    return Reading(sides, degenerate, is_exact & ~crowded & (_WORST_MAGNIFICATION * doubt < 1))


class _Round(NamedTuple):
    """A set, and a point that solves a nearby problem on it, in equilibrated units.

    Attributes:
        boost: The factor on the regularisation, which grows when a factorisation breaks down.
        stretch: The factor on the move of `y`. Rows that conflict only slightly make `y` creep
            towards the multiplier that must vanish, so this grows while they do.
        quiet: The sound solves since a constraint last changed.
    """

    sides: Array
    x: Array
    y: Array
    boost: Array
    stretch: Array
    number: Array
    quiet: Array
    settled: Array


def verify(
    qp: ScaledProgram, weights: Weights, sides: Array, given: PrimalDual, rounding: float
) -> tuple[Array, PrimalDual, Array]:
    """Solve on a set and correct it. Return it, its point, and whether its signs and slacks hold.

    The point is an exact solution of a nearby problem. Along the way from that problem to the true
    one, the solution moves in a straight line until a multiplier or a slack reaches zero. That
    constraint then changes, as in a parametric active-set method.
    """
    qp = written_out(qp)
    units = qp.scaling
    m = units.rows.size
    eps = epsilon(given.x)
    zero = _zero(given.x)
    consistent = max(zero, 4 * rounding)  # Rounding the data leaves dependent rows this far apart.
    on_slack = weights.slack / units.stacked
    on_multiplier = weights.multiplier * units.stacked / units.cost
    equality = qp.lower == qp.upper

    def margins(sides: Array, toward: Array, Cx: Array, y: Array) -> Array:
        """What must stay positive: an active multiplier, or the slack on the side `toward`.

        The two lines differ, so that rounding cannot send a constraint in and out.
        """
        slack = jnp.where(toward > 0, qp.upper - Cx, Cx - qp.lower)
        return jnp.where(sides == 0, on_slack * slack + zero, on_multiplier * sides * y - zero)

    def correct(last: _Round) -> _Round:
        sides = last.sides
        x = last.x
        y = jnp.where(sides == 0, 0, last.y)
        Cx = qp.rows(x)
        on_x, on_y = (last.boost * least for least in qp.solver.regularisation)
        softness = newton_system.softness(qp, sides)
        factor = qp.factor(on_x, 1 / (softness + on_y))
        r = -(qp.hessian(x) + qp.q + qp.adjoint(y))
        # A held bound takes up all of its column's imbalance, and so the rounding of a huge cost.
        is_held = sides[m:] != 0
        on_bounds = jnp.concatenate([jnp.zeros_like(y[:m]), jnp.where(is_held, r, 0)])
        r = jnp.where(is_held, 0, r)
        move = refined_solve(
            qp, factor, softness, r, newton_system.distance(qp, sides, Cx), eps**0.5
        )
        dy = last.stretch * move.y + on_bounds
        new_Cx = qp.rows(x + move.x)

        toward = jnp.where(qp.upper - new_Cx < new_Cx - qp.lower, 1, -1).astype(jnp.int8)
        before = jnp.maximum(margins(sides, toward, Cx, y), zero)
        after = margins(sides, toward, new_Cx, y + dy)
        wrong = (after < 0) & ~equality
        # How soon each wrong constraint is met: 1 over the share of the move that reaches it.
        earliness = jnp.where(wrong, 1 - divide(after, before), 0)
        conflicts = on_slack * newton_system.distance(qp, sides, new_Cx)
        first, conflict, x_size, y_size, dx_size, dy_size = fold(
            [earliness, conflicts, x, y[:m], move.x, move.y]
        )

        balanced = move.left.dual < _BALANCED * eps * (1 + x_size + y_size)
        solved = balanced & (conflict <= consistent)
        sound = balanced | (move.error < 2)  # A solve that doubles the residual broke down.
        # Too many rows, or too few, make a long move. Only its first obstacle means anything.
        is_short = (dx_size < _SHORT * (1 + x_size)) & (dy_size < _SHORT * (1 + y_size))
        at_once = is_short & (move.error < 0.1) & (last.number < _BLOCK_ROUNDS)
        changes = sound & wrong & (at_once | (earliness == first))
        creeping = balanced & (first == 0) & (move.error > 0.5)
        share = 1 / jnp.maximum(first, 1)
        return _Round(
            sides=jnp.where(changes, jnp.where(sides == 0, toward, 0), sides),
            x=jnp.where(sound, x + share * move.x, x),
            y=jnp.where(sound, y + share * dy, y),
            boost=jnp.where(sound, last.boost, 100 * last.boost),
            stretch=jnp.where(creeping, jnp.minimum(10 * last.stretch, _MOST_STRETCH), 1),
            number=last.number + 1,
            quiet=jnp.where(sound & (first > 0), 0, last.quiet + sound),
            settled=solved & (first == 0),
        )

    def unsettled(last: _Round) -> Array:
        return ~last.settled & (last.quiet < _QUIET_ROUNDS) & (last.number < _MOST_ROUNDS)

    x, y, _ = units.to_scaled(given)
    one = jnp.ones((), x.dtype)
    none = jnp.int32(0)
    start = _Round(sides, x, y, one, one, none, none, jnp.bool_(False))
    end = lax.while_loop(unsettled, correct, start)
    # Where rows conflict, `y` has crept away.
    point = select(end.settled, units.to_user(PrimalDual(end.x, end.y)), given)
    return end.sides, point, end.settled | (end.quiet >= _QUIET_ROUNDS)
