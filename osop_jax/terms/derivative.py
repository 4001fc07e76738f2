"""Derivatives of a sum of terms, with no matrix.

A solution is a fixed point of the splitting `T`. Its derivative is a fixed point of `T`'s
linearisation, which converges as `T` does, and about as fast with the steps that the solve learned.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.control import when
from osop_jax.backend.tracing.pytree import count_entries, moving_part, select
from osop_jax.core.arrays import divide, epsilon
from osop_jax.core.protocols import Solve
from osop_jax.functions.base import Function
from osop_jax.linalg import trees
from osop_jax.terms.extrapolation import Extrapolation, epoch_is_over, extrapolation_at
from osop_jax.terms.metric import Tuning
from osop_jax.terms.splitting import ROUND, Pair, Sum, run_round

# The linear solve aims at the residual of the solve itself, within these bounds. The first is a
# power of ε that rounding lets it reach.
_TIGHTEST = 0.6
_LOOSEST = 1e-3
# Entries at a kink give the linear problem a long, slow tail. They also leave the derivative with
# only half the digits of the solution. So after as much work as the solve, this share of the aim's
# root will do, and after several times that work, the loosest aim.
_SHARE_OF_ROOT = 0.2
_WORK_MULTIPLE = 5
# Iterations on a small problem cost little, so it gets up to this many, or this many entries read.
_FREE_ITERATIONS = 1500
_FREE_READS = 2 * 10**6
# It fails after this many rounds, or once it has not gained a tenth in the latter half of them.
_MOST_ROUNDS = 20_000
_LEAST_ROUNDS = 300
_GAIN = 0.9
# A restart costs three evaluations and the memory of the epoch, so epochs are no shorter than this.
_LEAST_EPOCH = 4


class Anchor(NamedTuple):
    """What the derivative takes from the solve."""

    tuning: Tuning
    residual: Array
    iterations: Array


class _Search(NamedTuple):
    point: Pair
    extrapolation: Extrapolation
    rounds: Array
    error: Array
    record: Array  # The error at the last gain.
    last_gain: Array


def inverses(objective: Sum, root: Pair, anchor: Anchor) -> tuple[Solve, Solve]:
    """The solves with `I − ∂T` and with its transpose. They give NaN if they do not converge."""
    tuning = anchor.tuning
    jacobian = jax.linearize(lambda point: objective.step(point, tuning.steps), root)[1]
    transposed = jax.linear_transpose(jacobian, root)
    dual_weights = jax.tree.map(jnp.sqrt, tuning.steps)
    return (
        lambda b: _fixed_point(jacobian, b, tuning.weights, anchor),
        lambda b: _fixed_point(lambda v: transposed(v)[0], b, dual_weights, anchor),
    )


def _fixed_point(linear: Callable[[Pair], Pair], b: Pair, weights: Pair, anchor: Anchor) -> Pair:
    """Solve `u = linear(u) + b`. Its error is the move of one step, over the size of `b`."""
    residual = jnp.nan_to_num(anchor.residual, nan=_LOOSEST)
    tol = jnp.clip(residual, epsilon(residual) ** _TIGHTEST, _LOOSEST)
    fair = _SHARE_OF_ROOT * jnp.sqrt(tol)
    passable = jnp.maximum(fair, _LOOSEST)
    free = min(_FREE_ITERATIONS, _FREE_READS // max(count_entries(b), 1))
    relaxation = anchor.tuning.relaxation
    size = trees.norm(trees.multiply(weights, b))
    b = trees.scale(divide(1, size), b)

    def step(u: Pair) -> Pair:
        return trees.add(linear(u), b)

    def restart(at: _Search) -> _Search:
        point = at.extrapolation.conclude(step, at.point, weights)[0]
        residual = trees.multiply(weights, trees.subtract(step(point), point))
        error = jnp.sqrt(trees.total(trees.squares(residual)))
        gained = error < _GAIN * at.record
        record, last_gain = select(gained, (error, at.rounds), (at.record, at.last_gain))
        fresh = extrapolation_at(point, tol.dtype)
        return _Search(point, fresh, at.rounds, error, record, last_gain)

    def advance(at: _Search) -> _Search:
        extrapolation, point = at.extrapolation.after(
            lambda u: run_round(step, u, relaxation), at.point, weights
        )
        at = at._replace(point=point, extrapolation=extrapolation, rounds=at.rounds + 1)
        is_over = epoch_is_over(extrapolation.rounds, at.rounds * ROUND)
        return when(is_over & (extrapolation.rounds >= _LEAST_EPOCH), restart, at)

    def unfinished(at: _Search) -> Array:
        stuck = at.rounds > jnp.maximum(2 * at.last_gain, _LEAST_ROUNDS)
        work = at.rounds * ROUND / jnp.maximum(anchor.iterations, max(free, 1))
        aim = jnp.where(work >= _WORK_MULTIPLE, passable, jnp.where(work >= 1, fair, tol))
        return (at.error > aim) & (at.rounds < _MOST_ROUNDS) & ~stuck

    error = jnp.where(size == 0, 0, jnp.ones_like(tol))
    first = _Search(b, extrapolation_at(b, tol.dtype), jnp.int32(0), error, error, jnp.int32(0))
    last = lax.while_loop(unfinished, advance, first)
    return trees.scale(jnp.where(last.error <= passable, size, jnp.nan), last.point)


@jax.custom_jvp
def optimal_value(objective: Sum, root: Pair, steps: Pair) -> Array:
    """The value at a solution. Its first derivative is the Lagrangian's, with no linear solve."""
    return _lagrangian(objective, root, trees.scale(-1, objective.slope(root)), steps)


def _value_derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    objective, root, steps = primals
    subgradient = trees.scale(-1, objective.slope(root))
    rebuild, data, data_dot = moving_part(objective, tangents[0])

    def at_the_root(moving: list[Any]) -> Array:
        return _lagrangian(rebuild(moving), root, subgradient, steps)

    return optimal_value(*primals), jax.jvp(at_the_root, (data,), (data_dot,))[1]


optimal_value.defjvp(_value_derivative, symbolic_zeros=True)


def _lagrangian(objective: Sum, point: Pair, subgradient: Any, steps: Pair) -> Array:
    """The augmented Lagrangian, which is smooth also in the data of a set."""
    value = 0 if objective.f is None else objective.f(point.x)
    value += _envelope(objective.g, point.x, subgradient, steps.x)
    parts = zip(objective.terms, objective.images(point.x), point.y, steps.y, strict=True)
    for term, image, y, dual_steps in parts:
        value += _envelope(term.h, image, y, jax.tree.map(jnp.reciprocal, dual_steps))
    return jnp.asarray(value, jax.tree.leaves(steps)[0].dtype)


def _envelope(function: Function, point: Any, slope: Any, steps: Any) -> Array:
    """`min φ(z) + ⟨slope, point − z⟩ + ‖point − z‖² / (2·steps)`."""
    z = function.diagonal_prox(trees.add(point, trees.multiply(steps, slope)), steps)
    miss = trees.subtract(point, z)
    price = jax.tree.map(lambda s, m, step: s + m / (2 * step), slope, miss, steps)
    return function.value_in_domain(z) + trees.inner(price, miss)
