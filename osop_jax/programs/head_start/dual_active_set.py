"""Goldfarb and Idnani's dual active-set method, for a small dense QP with a definite `Q`.

From the free minimum it adds one violated constraint at a time, and drops any whose multiplier
would turn negative on the way. Each such pivot is an update of rank one to an explicit inverse. So
rounding builds up, and the answer is a head start that its problem must still check.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.control import barrier
from osop_jax.backend.cpu.kernel import entry, with_entry
from osop_jax.backend.cpu.reductions import largest, place_of_first, place_of_largest
from osop_jax.backend.cpu.small_dense import definite_inverse, padded
from osop_jax.core.arrays import epsilon

# A violation beyond this share of the digits is more than rounding.
_FEASIBLE_DIGITS = 0.8
# A row with less than this share of the digits outside the active rows' span depends on them.
_DEPENDENT_DIGITS = 0.8
_REFINEMENTS = 2  # Each gains as many digits as the inverse has kept.
_FREE = -1


class DenseQP(NamedTuple):
    """Minimise `½xᵀQx + qᵀx` subject to `lower ≤ [A; I]x ≤ upper`, in equilibrated units."""

    Q: Array
    q: Array
    A: Array
    lower: Array
    upper: Array


class Answer(NamedTuple):
    """A point, its multipliers, and the largest error in their conditions, which may be NaN."""

    x: Array
    y: Array
    pivots: Array
    error: Array


class _Rows(NamedTuple):
    """`C = [A; I]`, stored both ways since products run fastest along the longer side."""

    C: Array
    columns: Array

    def times(self, x: Array) -> Array:
        return jnp.concatenate([(x @ self.columns)[: len(self.C) - x.size], x])


class _Slots(NamedTuple):
    """The active constraints. There is room for one for each variable.

    Attributes:
        holder: The constraint in each slot, or `_FREE`.
        sign: +1 at an upper bound, −1 at a lower one, and 0 for an equality or a free slot.
    """

    holder: Array
    sign: Array
    multiplier: Array

    def put(self, slot: Array, *values: Array) -> _Slots:
        return _Slots(*(with_entry(old, slot, new) for old, new in zip(self, values, strict=True)))


class _Entering(NamedTuple):
    """The constraint on its way in, and the multiplier that it has gathered so far."""

    row: Array
    side: Array
    violation: Array
    multiplier: Array


class _State(NamedTuple):
    """The minimum over the active constraints, under the force of the entering one.

    Attributes:
        inverse: `[H, N]`. A force `a` moves `x` by `−aH`, and the slots' multipliers by `−aN`.
        is_slack: 1 for a constraint that holds no slot, else 0.
    """

    inverse: Array
    Cx: Array
    is_slack: Array
    slots: _Slots
    entering: _Entering
    pivots: Array


def solve(qp: DenseQP, most_pivots: Array) -> Answer:
    """Pivot until no constraint is violated. It gives up on a singular `Q`, and on a conflict."""
    m, n = qp.A.shape
    C = jnp.concatenate([qp.A, jnp.eye(n, dtype=qp.q.dtype)])
    rows = barrier(_Rows(C, jnp.pad(qp.A.T, ((0, 0), (0, padded(max(m, 1)) - m)))))
    H = definite_inverse(qp.Q)
    Cx = rows.times(-(qp.q @ H))
    is_slack = jnp.ones_like(Cx)
    zeros = jnp.zeros_like(qp.q)
    first = _State(
        inverse=jnp.pad(H, ((0, 0), (0, padded(2 * n) - n))),
        Cx=Cx,
        is_slack=is_slack,
        slots=_Slots(jnp.full(n, _FREE, jnp.int32), zeros, zeros),
        entering=_most_violated(qp, Cx, is_slack),
        pivots=jnp.int32(0),
    )

    def goes_on(state: _State) -> Array:
        return (state.entering.violation > 0) & (state.pivots < most_pivots)

    last = lax.while_loop(goes_on, lambda state: _pivot(qp, rows, state), first)
    x, y = _refined(qp, rows, last)
    Cx = rows.times(x)
    imbalance = qp.Q @ x + qp.q + y @ C
    # This vanishes just where the rows are met, and the multipliers press on their own bounds.
    misfit = Cx - jnp.clip(Cx + y, qp.lower, qp.upper)
    # A `Q` that is singular but for rounding gives a point so far out that it hides all errors.
    rounding = epsilon(x) * jnp.concatenate([x, y])
    return Answer(x, y, last.pivots, largest(jnp.concatenate([imbalance, misfit, rounding])))


def _most_violated(qp: DenseQP, Cx: Array, is_slack: Array) -> _Entering:
    """If there is none, its violation is not positive. After a breakdown it is NaN."""
    excess = Cx - jnp.clip(Cx, qp.lower, qp.upper)
    beyond_rounding = jnp.abs(excess) > epsilon(Cx) ** _FEASIBLE_DIGITS * (1 + jnp.abs(Cx))
    excess *= is_slack * beyond_rounding
    row = place_of_largest(jnp.abs(excess))
    worst = entry(excess, row)
    return _Entering(row, jnp.sign(worst), jnp.abs(worst), jnp.zeros_like(worst))


def _pivot(qp: DenseQP, rows: _Rows, old: _State) -> _State:
    """Press on the entering constraint until it is met, or until an active one lets go."""
    n = qp.q.size
    row, side, violation, _ = old.entering
    a = entry(rows.C, row)
    response = a @ old.inverse
    move = response[:n]
    shift = response[n : 2 * n]
    row_moves = rows.times(move)
    compliance = entry(row_moves, row)

    # The ratio test: the share of each multiplier that a unit of force takes away.
    held = jnp.maximum(old.slots.sign * old.slots.multiplier, epsilon(a) ** 2)
    rates = jnp.maximum(side * old.slots.sign * shift / held, 0)
    leaving = place_of_largest(rates)
    to_release = 1 / entry(rates, leaving)
    is_independent = compliance > epsilon(a) ** _DEPENDENT_DIGITS
    to_meet = jnp.where(is_independent, violation / compliance, jnp.inf)
    # If both are infinite the constraints conflict, and the NaN that follows ends the loop.
    length = jnp.minimum(to_meet, to_release)
    force = side * length
    Cx = old.Cx - force * row_moves
    slots = old.slots._replace(multiplier=old.slots.multiplier - force * shift)
    multiplier = old.entering.multiplier + force
    zero = jnp.zeros_like(force)
    places = jnp.arange(response.size) - n

    def add() -> tuple[Array, Array, Array, _Slots, _Entering]:
        slot = place_of_first(slots.holder == _FREE)
        sign = jnp.where(entry(qp.lower, row) == entry(qp.upper, row), 0, side)
        is_slack = with_entry(old.is_slack, row, zero)
        right = jnp.where(places == slot, -1, response)
        taken = slots.put(slot, row, sign, multiplier)
        return move / compliance, right, is_slack, taken, _most_violated(qp, Cx, is_slack)

    def drop() -> tuple[Array, Array, Array, _Slots, _Entering]:
        normal = lax.dynamic_index_in_dim(old.inverse, n + leaving, 1, keepdims=False)
        pull = qp.Q @ normal
        stiffness = normal @ pull
        right = jnp.where(places < 0, jnp.pad(-normal, (0, places.size - n)), pull @ old.inverse)
        is_slack = with_entry(old.is_slack, entry(slots.holder, leaving), zero + 1)
        freed = slots.put(leaving, jnp.int32(_FREE), zero, zero)
        rest = _Entering(row, side, violation - length * compliance, multiplier)
        return (
            normal / stiffness,
            jnp.where(places == leaving, stiffness, right),
            is_slack,
            freed,
            rest,
        )

    left, right, is_slack, slots, entering = lax.cond(to_meet <= to_release, add, drop)
    inverse = old.inverse - left[:, None] * right
    return _State(inverse, Cx, is_slack, slots, entering, old.pivots + 1)


def _refined(qp: DenseQP, rows: _Rows, state: _State) -> tuple[Array, Array]:
    """Return `x` and `y` after Newton steps on the active set, with the inverse that is at hand."""
    m, n = qp.A.shape
    holder, sign, multiplier = state.slots
    is_held = holder != _FREE
    normals = rows.C[holder]
    bounds = jnp.where(sign > 0, qp.upper[holder], qp.lower[holder])

    def improve(_: Array, point: tuple[Array, Array]) -> tuple[Array, Array]:
        x, multiplier = point
        misses = jnp.where(is_held, bounds - normals @ x, 0)
        x += state.inverse @ jnp.pad(misses, (n, state.inverse.shape[1] - 2 * n))
        response = (qp.Q @ x + qp.q + multiplier @ normals) @ state.inverse
        return x - response[:n], jnp.where(is_held, multiplier - response[n : 2 * n], 0)

    x, multiplier = lax.fori_loop(0, _REFINEMENTS, improve, (state.Cx[m:], multiplier))
    return x, multiplier @ (holder[:, None] == jnp.arange(m + n)).astype(x.dtype)
