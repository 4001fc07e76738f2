"""An active-set method for a model whose Hessian `H` is stored, and whose support is small.

The basic coefficients are optimal among themselves. Each pivot moves one other coefficient, with
the basic ones following. It ends where that one is optimal too, or where some coefficient reaches
zero. So bad conditioning costs digits, but no iterations.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.cpu.kernel import entry, single_kernel, with_entry
from osop_jax.backend.cpu.reductions import largest, place_of_first, place_of_largest
from osop_jax.backend.cpu.small_dense import diagonal_of, sum_of_squares
from osop_jax.core.arrays import divide, epsilon
from osop_jax.regression.blocks import Singles
from osop_jax.regression.model import PenaltyChange, StoppingRule

MOST_BASIC = 192
"""The pivots' cost grows as the square of the support. Past this, `os_lbfgs` is the quicker."""

# A column with less than this share of the digits outside the basic columns' span lies in it.
_DEPENDENT_DIGITS = 0.8
# Few coefficients leave and come back. So a search that has filled the inverse's room this many
# times is going round in rounding.
_MOST_FILLS = 6
# What rounding leaves of the first residual, up to this share, the next model removes.
_ROUNDING_LEFT = 0.01

# A stuck coefficient could move for ever with no effect, so it is left alone.
_OUTSIDE, _BASIC, _STUCK = range(3)


class Model(NamedTuple):
    """`slope·d + dᵀHd/2 + Σ tau|w + d|`. An error of `unit` in a slope is a residual of 1."""

    hessian: Array
    slope: Array
    w: Array
    tau: Array
    unit: Array


class Outcome(NamedTuple):
    """A point that is no worse than the start, with the model's slope there.

    Attributes:
        changes: How often a coefficient joined or left the support, and at least 1.
        unfinished: Whether another method should go on from here.
    """

    w: Array
    slope: Array
    changes: Array
    unfinished: Array


class _Inverse(NamedTuple):
    """The inverse of the basic part of `H`, as `Σ scaleᵢ vᵢvᵢᵀ` over the terms that are `used`.

    A coefficient that joins or leaves adds one term. Row `i` of `terms` is `vᵢ` and then `Hvᵢ`.
    """

    terms: Array
    scales: Array
    used: Array


class _State(NamedTuple):
    """The move from the start, and the model's slope after it.

    Attributes:
        sign: Of each coefficient. A basic one keeps it even if a tie leaves it at zero.
        entering: The coefficient to move next.
        leaving: The basic coefficient that blocked it, and must leave first. Either may be −1.
    """

    step: Array
    slope: Array
    role: Array
    sign: Array
    entering: Array
    leaving: Array
    changes: Array


def solve(model: Model, rule: StoppingRule) -> Outcome:
    """Pivot until the residual has fallen as far as `rule` asks, or the support is too large."""
    return single_kernel(_solve, model, rule)


def _solve(model: Model, rule: StoppingRule) -> Outcome:
    size = model.w.size
    room = 4 * (min(size, MOST_BASIC) // 3 + 2)  # A third more, for those that leave.
    diagonal = diagonal_of(model.hessian)
    model = model._replace(w=jnp.where(diagonal == 0, 0, model.w))  # It has no effect on the loss.
    weight = divide(1, model.unit)
    first = largest(weight * Singles().least_subgradient(model.w, model.slope, model.tau))
    target = rule.target(first)
    # The coefficient that gains most on its own goes first.
    priority = divide(1, jnp.sqrt(diagonal))
    priority = divide(priority, largest(priority * model.unit) * first)

    def choose(state: _State) -> _State:
        w = model.w + state.step
        excess = jnp.abs(Singles().least_subgradient(w, state.slope, model.tau))
        is_due = (weight * excess > target) & (state.role == _OUTSIDE)
        # The support becomes basic before anything joins it.
        score = jnp.where(w == 0, priority * excess, 2 + priority * excess)
        best = place_of_largest(jnp.where(is_due, score, 0))
        return state._replace(entering=jnp.where(entry(is_due, best), best, -1))

    def is_unfinished(state: _State) -> Array:
        return (state.entering >= 0) & (state.changes < rule.iterations)

    def pivot(carry: tuple[_State, _Inverse]) -> tuple[_State, _Inverse]:
        state, inverse = _pivot(model, *carry)
        return lax.cond(state.entering < 0, choose, lambda state: state, state), inverse

    def fill(carry: tuple[_State, _Inverse, Array]) -> tuple[_State, _Inverse, Array]:
        """Begin with nothing basic, and pivot until the inverse has no room for another term."""
        state, inverse, fills = carry
        state = state._replace(role=jnp.zeros_like(state.role), entering=none, leaving=none)
        state, inverse = lax.while_loop(
            lambda carry: is_unfinished(carry[0]) & (carry[1].used < room),
            pivot,
            (choose(state), inverse._replace(used=zero)),
        )
        return state, inverse, fills + 1

    def is_worth_filling(carry: tuple[_State, _Inverse, Array]) -> Array:
        state, _, fills = carry
        support = jnp.sum(model.w + state.step != 0)
        return is_unfinished(state) & (support <= MOST_BASIC) & (fills < _MOST_FILLS)

    zero = jnp.int32(0)
    none = jnp.int32(-1)
    roles = jnp.zeros(size, jnp.int32)
    start = _State(0 * model.w, model.slope, roles, jnp.sign(model.w), zero, none, zero)
    blank = _Inverse(jnp.zeros((room, 2 * size), first.dtype), jnp.zeros(room, first.dtype), zero)
    end = lax.while_loop(is_worth_filling, fill, (start, blank, zero))[0]

    # Rounding in the inverse can spoil the steps, so they count only if the model has fallen.
    change = (model.slope + end.slope) @ end.step / 2 + PenaltyChange(model.w, model.tau)(end.step)
    w = jnp.where(change <= 0, model.w + end.step, model.w)
    slope = jnp.where(change <= 0, end.slope, model.slope)
    left = largest(weight * Singles().least_subgradient(w, slope, model.tau))
    is_good = (end.entering < 0) & (left <= jnp.maximum(target, _ROUNDING_LEFT * first))
    unfinished = ~is_good & (end.changes < rule.iterations)
    return Outcome(w, slope, jnp.maximum(end.changes, 1), unfinished)


def _pivot(model: Model, old: _State, inverse: _Inverse) -> tuple[_State, _Inverse]:
    """Take the leaving coefficient out of the inverse, or else move the entering one."""
    size = model.w.size
    leaves = old.leaving >= 0
    # The inverse's column for the one, or its product with the other's column of `H`.
    place = jnp.where(leaves, old.leaving, size + old.entering)
    image = sum_of_squares(inverse.scales, inverse.terms, place, inverse.used)

    def leave() -> tuple[_State, Array, Array]:
        role = with_entry(old.role, old.leaving, jnp.int32(_OUTSIDE))
        return old._replace(role=role, leaving=jnp.int32(-1)), image, -1 / entry(image, place)

    state, term, scale = lax.cond(leaves, leave, lambda: _move(model, old, image))
    terms = with_entry(inverse.terms, inverse.used, term)
    scales = with_entry(inverse.scales, inverse.used, scale)
    return state, _Inverse(terms, scales, inverse.used + (scale != 0))


def _move(model: Model, old: _State, image: Array) -> tuple[_State, Array, Array]:
    """The state after the move, and the inverse's new term. Its scale is 0 unless it joins."""
    size = model.w.size
    j = old.entering
    is_entering = jnp.arange(size) == j
    w = model.w + old.step
    column = entry(model.hessian, j)
    direction = jnp.where(old.role == _BASIC, -image[:size], is_entering)
    bend = column - image[size:]
    curvature = entry(bend, j)
    excess = entry(Singles().least_subgradient(w, old.slope, model.tau), j)
    way = -jnp.sign(excess)
    is_independent = curvature > epsilon(w) ** _DEPENDENT_DIGITS * entry(column, j)
    to_optimum = jnp.where(is_independent, jnp.abs(excess) / curvature, jnp.inf)

    # The ratio test: the share of each coefficient that a unit of the move takes away.
    sign = jnp.where(old.role == _BASIC, old.sign, jnp.sign(w))
    towards_zero = jnp.where(model.tau > 0, jnp.maximum(-way * sign * direction, 0), 0)
    rates = towards_zero / jnp.maximum(jnp.abs(w), jnp.finfo(w.dtype).tiny ** 0.75)
    fastest = largest(rates)
    is_blocked = 1 / fastest < to_optimum
    blocks = is_blocked & (rates == fastest)
    is_stuck = ~is_blocked & ~is_independent
    length = way * jnp.where(is_stuck, 0, jnp.minimum(1 / fastest, to_optimum))

    joins = is_independent & ~is_blocked
    goes_on = is_blocked & ~entry(blocks, j)
    role = jnp.where(joins, _BASIC, jnp.where(is_stuck, _STUCK, jnp.int32(_OUTSIDE)))
    state = _State(
        step=jnp.where(blocks, -model.w, old.step + length * direction),
        slope=old.slope + length * bend,
        role=with_entry(old.role, j, role),
        sign=with_entry(old.sign, j, jnp.where(entry(w, j) == 0, way, entry(sign, j))),
        entering=jnp.where(goes_on, j, -1),
        leaving=jnp.where(goes_on, place_of_first(blocks), -1),
        changes=old.changes + (is_blocked | is_stuck | (entry(w, j) == 0)),
    )
    return state, jnp.concatenate([direction, bend]), jnp.where(joins, 1 / curvature, 0)
