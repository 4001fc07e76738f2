"""Goldfarb and Idnani's dual active-set method, for a small dense QP.

From the minimum over the equalities it adds one violated constraint at a time, and drops any whose
multiplier would turn negative on the way. Each such pivot updates an explicit basis. So rounding
builds up, and the answer is a head start that its problem must still check.

The work is in the units of the data, so a batch that shares its matrices shares the first basis.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.control import barrier, when
from osop_jax.backend.cpu.kernel import entry, with_entry
from osop_jax.backend.cpu.reductions import largest, place_of_first, place_of_largest
from osop_jax.backend.cpu.small_dense import inverse_cholesky, padded, weighted_gram
from osop_jax.core.arrays import epsilon

# A violation or a correction beyond this share of the digits is more than rounding.
_FEASIBLE_DIGITS = 0.8
# A row with less than this share of the digits outside the active rows' span depends on them.
_DEPENDENT_DIGITS = 0.8
_MOST_REFINEMENTS = 3  # Each gains as many digits as the basis has kept.
_FREE = -1


class Vectors(NamedTuple):
    """Minimise `½xᵀQx + qᵀx` subject to `lower ≤ Cx ≤ upper`, where `C = [A; I]`.

    Attributes:
        units: The factors that equilibrate `Cx`.
        stiffness: For each row, the force over the move when both are of size one in such units.
    """

    q: Array
    lower: Array
    upper: Array
    units: Array
    stiffness: Array


class Answer(NamedTuple):
    """`Cx`, its multipliers, and their error in equilibrated units, which may be NaN."""

    Cx: Array
    y: Array
    pivots: Array
    error: Array


class Basis(NamedTuple):
    """One direction of `x` for each of `n` slots.

    That of a held slot moves its constraint by 1, and no other, at the least cost. Those of the
    free slots move no held constraint, and are orthonormal in `Q`.

    Attributes:
        holder: The constraint in each slot, or `_FREE`.
        is_slack: 1 for a constraint that may still enter, else 0.
    """

    directions: Array
    holder: Array
    is_slack: Array

    def press(self, a: Array) -> tuple[Array, Array, Array]:
        """Return the slots' response to a force `−a`, the move of `x`, and `a` times that move."""
        response = a @ self.directions
        free = jnp.where(self.holder == _FREE, response, 0)
        return response, self.directions @ free, free @ free


class Factored(NamedTuple):
    """The matrices, and the basis that holds the equalities.

    Attributes:
        columns: `Aᵀ` again, since products run fastest along the longer side.
    """

    Q: Array
    C: Array
    columns: Array
    basis: Basis

    def rows(self, x: Array) -> Array:
        """Return `Cx`."""
        return jnp.concatenate([(x @ self.columns)[: len(self.C) - x.size], x])


def factor(Q: Array, A: Array, equalities: Array, stiffness: Array) -> Factored:
    """The basis holds NaN unless `Q` is definite along all that the `equalities` allow."""
    m, n = A.shape
    C = jnp.concatenate([A, jnp.eye(n, dtype=Q.dtype)])
    C, columns = barrier((C, jnp.pad(A.T, ((0, 0), (0, padded(max(m, 1)) - m)))))
    # Springs on the equalities change no solution.
    springs = jnp.where(equalities, stiffness, 0)
    stiffened = when(largest(springs) > 0, lambda Q: Q + weighted_gram(C, springs), Q)

    def hold_next(carry: tuple[Basis, Array]) -> tuple[Basis, Array]:
        basis, row = carry
        pressed = basis.press(entry(C, row))
        slot = place_of_first(basis.holder == _FREE)
        is_independent = _is_independent(pressed[2], entry(stiffness, row))
        update = _adding(basis, slot, *pressed)
        basis = Basis(
            jnp.where(is_independent, _updated(basis.directions, *update), basis.directions),
            jnp.where(is_independent, with_entry(basis.holder, slot, row), basis.holder),
            with_entry(basis.is_slack, row, jnp.zeros((), Q.dtype)),
        )
        return basis, place_of_first(equalities & (basis.is_slack > 0))

    nobody = jnp.full(n, _FREE, jnp.int32)
    first = Basis(inverse_cholesky(stiffened).T, nobody, jnp.ones_like(stiffness))
    basis, _ = lax.while_loop(
        lambda carry: carry[1] < m + n, hold_next, (first, place_of_first(equalities))
    )
    return Factored(Q, C, columns, basis)


def _is_independent(compliance: Array, stiffness: Array) -> Array:
    return compliance * stiffness > epsilon(compliance) ** _DEPENDENT_DIGITS


def _direction(basis: Basis, slot: Array) -> Array:
    return lax.dynamic_index_in_dim(basis.directions, slot.astype(jnp.uint32), 1, keepdims=False)


def _updated(directions: Array, move: Array, by_move: Array, own: Array, by_own: Array) -> Array:
    return directions - move[:, None] * by_move - own[:, None] * by_own


def _adding(
    basis: Basis, slot: Array, response: Array, move: Array, compliance: Array
) -> tuple[Array, Array, Array, Array]:
    """The update that gives a free slot to the constraint that was pressed.

    Householder's reflection turns the free directions so that only this slot's moves it.
    """
    share = entry(response, slot)
    length = jnp.where(share < 0, -1, 1) * jnp.sqrt(compliance)
    reflected = response / (compliance + length * share)
    is_slot = jnp.arange(response.size) == slot
    is_free = basis.holder == _FREE
    by_move = jnp.where(
        is_free & ~is_slot, reflected, jnp.where(is_slot, -1, response) / compliance
    )
    by_own = jnp.where(is_slot, 1, jnp.where(is_free, length * reflected, 0))
    return move, by_move, _direction(basis, slot), by_own


def _dropping(basis: Basis, slot: Array, Q: Array) -> tuple[Array, Array, Array, Array]:
    """The update that frees a slot, and makes the other held directions orthogonal to its own."""
    own = _direction(basis, slot)
    overlaps = (Q @ own) @ basis.directions
    curvature = entry(overlaps, slot)
    by_own = jnp.where(basis.holder == _FREE, 0, overlaps / curvature)
    by_own = jnp.where(jnp.arange(own.size) == slot, 1 - lax.rsqrt(curvature), by_own)
    return own, jnp.zeros_like(own), own, by_own


class _Entering(NamedTuple):
    """The constraint on its way in, and the multiplier that it has gathered so far."""

    row: Array
    side: Array
    violation: Array
    multiplier: Array


class _State(NamedTuple):
    """The minimum over the held constraints, under the force of the entering one.

    Attributes:
        signs: For each slot, +1 at an upper bound, −1 at a lower one, and else 0.
    """

    basis: Basis
    Cx: Array
    signs: Array
    multipliers: Array
    entering: _Entering
    pivots: Array


def solve(factored: Factored, qp: Vectors, most_pivots: Array) -> Answer:
    """Pivot until no constraint is violated. It gives up on a conflict."""
    basis = factored.basis
    response = qp.q @ basis.directions
    weights = jnp.where(basis.holder == _FREE, -response, qp.upper[basis.holder])
    Cx = factored.rows(basis.directions @ weights)
    zeros = jnp.zeros_like(qp.q)
    first = _State(basis, Cx, zeros, zeros, _most_violated(qp, Cx, basis.is_slack), jnp.int32(0))

    def goes_on(state: _State) -> Array:
        return (state.entering.violation > 0) & (state.pivots < most_pivots)

    last = lax.while_loop(goes_on, lambda state: _pivot(factored, qp, state), first)
    x, y, error = _refined(factored, qp, last)
    error = jnp.where(last.entering.violation == 0, error, jnp.nan)
    return Answer(factored.rows(x), y, last.pivots, error)


def _most_violated(qp: Vectors, Cx: Array, is_slack: Array) -> _Entering:
    """If there is none, its violation is 0. After a breakdown it may be NaN."""
    excess = Cx - jnp.where(Cx > qp.upper, qp.upper, jnp.where(Cx < qp.lower, qp.lower, Cx))
    size = qp.units * jnp.abs(excess)
    counts = is_slack * (size > epsilon(Cx) ** _FEASIBLE_DIGITS * (1 + qp.units * jnp.abs(Cx)))
    row = place_of_largest(counts * size)
    worst = entry(counts * excess, row)
    return _Entering(row, jnp.sign(worst), jnp.abs(worst), jnp.zeros_like(worst))


def _pivot(factored: Factored, qp: Vectors, old: _State) -> _State:
    """Press on the entering constraint until it is met, or until a held one lets go."""
    basis = old.basis
    row, side, violation, _ = old.entering
    response, move, compliance = basis.press(entry(factored.C, row))

    # The ratio test: the share of each multiplier that a force of size one takes away.
    stiffness = entry(qp.stiffness, row)
    unit = stiffness / entry(qp.units, row)
    held = old.signs * old.multipliers
    fall = side * unit * old.signs * response
    rates = jnp.where(fall > 0, fall / jnp.maximum(held, epsilon(move) ** 2 * fall), 0)
    leaving = place_of_largest(rates)
    to_release = unit / entry(rates, leaving)
    to_meet = jnp.where(_is_independent(compliance, stiffness), violation / compliance, jnp.inf)
    # If both are infinite the constraints conflict, and the NaN that follows ends the loop.
    length = jnp.minimum(to_meet, to_release)
    force = side * length
    Cx = old.Cx - force * factored.rows(move)
    multipliers = old.multipliers - force * response
    multiplier = old.entering.multiplier + force
    zero = jnp.zeros_like(force)

    def add() -> tuple[tuple[Array, ...], Array, tuple[Array, ...], Array, _Entering]:
        slot = place_of_first(basis.holder == _FREE)
        sign = jnp.where(entry(qp.lower, row) == entry(qp.upper, row), 0, side)
        is_slack = with_entry(basis.is_slack, row, zero)
        update = _adding(basis, slot, response, move, compliance)
        return update, slot, (row, sign, multiplier), is_slack, _most_violated(qp, Cx, is_slack)

    def drop() -> tuple[tuple[Array, ...], Array, tuple[Array, ...], Array, _Entering]:
        is_slack = with_entry(basis.is_slack, entry(basis.holder, leaving), zero + 1)
        rest = _Entering(row, side, violation - length * compliance, multiplier)
        update = _dropping(basis, leaving, factored.Q)
        return update, leaving, (jnp.int32(_FREE), zero, zero), is_slack, rest

    update, slot, contents, is_slack, entering = lax.cond(to_meet <= to_release, add, drop)
    holder, signs, multipliers = (
        with_entry(values, slot, value)
        for values, value in zip((basis.holder, old.signs, multipliers), contents, strict=True)
    )
    basis = Basis(_updated(basis.directions, *update), holder, is_slack)
    return _State(basis, Cx, signs, multipliers, entering, old.pivots + 1)


def _refined(factored: Factored, qp: Vectors, state: _State) -> tuple[Array, Array, Array]:
    """Return `x` and `y` after Newton steps with the basis at hand, and the last step's size."""
    directions, holder, _ = state.basis
    n = holder.size
    is_held = holder != _FREE
    normals = factored.C[holder]
    bounds = jnp.where(state.signs < 0, qp.lower[holder], qp.upper[holder])
    units = qp.units[-n:]

    def improve(carry: tuple[Array, ...]) -> tuple[Array, Array, Array, Array]:
        x, multipliers, _, passes = carry
        imbalance = factored.Q @ x + qp.q + multipliers @ normals
        response = imbalance @ directions
        move = directions @ jnp.where(is_held, bounds - normals @ x, -response)
        size = largest(units * (jnp.abs(move) + jnp.abs(imbalance) / qp.stiffness[-n:]))
        return x + move, jnp.where(is_held, multipliers - response, 0), size, passes + 1

    def goes_on(carry: tuple[Array, ...]) -> Array:
        *_, size, passes = carry
        return (size > epsilon(size) ** _FEASIBLE_DIGITS) & (passes < _MOST_REFINEMENTS)

    multipliers = jnp.where(is_held, state.multipliers, 0)
    first = state.Cx[-n:], multipliers, jnp.ones((), units.dtype), jnp.int32(0)
    x, multipliers, size, _ = lax.while_loop(goes_on, improve, first)
    return x, multipliers @ (holder[:, None] == jnp.arange(qp.units.size)).astype(x.dtype), size
