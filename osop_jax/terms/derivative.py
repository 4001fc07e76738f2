"""Derivatives of a fixed point of a splitting `T`, for sums of terms and for ADMM.

The point is first refined, since one that merely meets the tolerance may sit at the wrong kinks.
A small problem then factors `I − ∂T`. For a large one, the derivative is a fixed point of `T`'s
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
from osop_jax.core.solution import Solution, Status
from osop_jax.functions.base import Function
from osop_jax.linalg import trees
from osop_jax.linalg.singular import MAX_DIRECT_SIZE
from osop_jax.terms.extrapolation import Extrapolation, epoch_is_over, extrapolation_at
from osop_jax.terms.metric import Tuning
from osop_jax.terms.newton import Factored, Step, error_at, newton
from osop_jax.terms.splitting import ROUND, Pair, Sum, Term, run_round

# The linear solve aims at the residual of the solve itself, within these bounds. The first is a
# power of ε that rounding lets it reach.
_TIGHTEST = 0.6
_LOOSEST = 1e-3
# Entries at a kink give the linear problem a long, slow tail. They also leave the derivative with
# only half the digits of the solution. So after as much work as the solve, this share of the aim's
# root will do.
_SHARE_OF_ROOT = 0.1
# Iterations on a small problem cost little, so it gets up to this many, or this many entries read.
_FREE_ITERATIONS = 1500
_FREE_READS = 2 * 10**6
# It fails after this many rounds, or once it has not gained a tenth in the latter half of them.
_MOST_ROUNDS = 20_000
_LEAST_ROUNDS = 300
_GAIN = 0.9
# A restart costs three evaluations and the memory of the epoch, so epochs are no shorter than this.
_LEAST_EPOCH = 4
# A small residual can hide a large error along a slow direction. So at the pace of its last epoch,
# the whole iteration must also have moved `x` by no more than this share of it. If the error decays
# exponentially, a hundredth is then left.
_DRIFT = 0.05
# `x` may have the derivative 0, so this share of the whole point backs it up.
_SHARE = 1e-3

# The point is refined until a step moves it by this many roundings. Newton's method gets there
# once it has the right kinks. A point that stays above this power of ε may have the wrong ones.
_ROOT_ROUNDINGS = 50
_TRUSTED = 0.6
# A large problem has only the splitting. After as much work as its solve, this power will do.
_TRUSTED_IF_LARGE = 0.45
# Many pixels sit at a kink however far a picture is solved, and each digit takes three times the
# work. This power, 1e-6 in float64, leaves the derivative in each pixel within a hundredth.
_TRUSTED_IF_PICTURE = 0.385
# Both are of the multipliers' size, which no offset inflates, down to this share of the whole.
_LEAST_MULTIPLIERS = 1e-8
# The linear solve at a refined point aims at this residual, if the solve's own was larger.
_REFINED_RESIDUAL = 1e-6
# If Newton's steps fail, the splitting takes over for this many rounds, and they get another try.
_ROUNDS_BETWEEN = 100
_TRIES = 6


class Anchor(NamedTuple):
    """What the derivative takes from the solve.

    Attributes:
        solved: Whether the point is meant to be the solution, and not just where a budget ended.
        trusted: False if it could not be refined, so that it has no derivative.
    """

    tuning: Tuning
    residual: Array
    iterations: Array
    solved: Array
    trusted: Array

    @classmethod
    def of(cls, solution: Solution, tuning: Tuning) -> "Anchor":
        solved = solution.status == int(Status.SOLVED)
        return cls(tuning, solution.residual, solution.iterations, solved, jnp.asarray(True))


def refined(
    step: Step, root: Pair, anchor: Anchor, *, is_picture: bool = False
) -> tuple[Pair, Anchor]:
    """The fixed point nearly to rounding, so that its kinks are those of the true solution.

    A point that was not meant to be the solution stays as it is.
    """
    weights = anchor.tuning.weights
    eps = epsilon(anchor.residual)
    size = trees.norm(trees.multiply(weights, root))
    aim = jnp.where(anchor.solved, _ROOT_ROUNDINGS * eps * size, jnp.inf)
    is_small = count_entries(root) <= MAX_DIRECT_SIZE
    trusted = eps**_TRUSTED * size
    if not is_small:
        multipliers = trees.norm(trees.multiply(weights.y, root.y)) if root.y else size
        power = _TRUSTED_IF_PICTURE if is_picture else _TRUSTED_IF_LARGE
        trusted = eps**power * jnp.maximum(multipliers, _LEAST_MULTIPLIERS * size)
        trusted = jnp.maximum(trusted, aim)

    def goes_on(at: _Search) -> Array:
        if is_small:
            return (at.error > aim) & (at.rounds < _ROUNDS_BETWEEN)
        is_free = at.rounds * ROUND < (0 if is_picture else _budget(root, anchor))
        return (at.error > aim) & (is_free | (at.error > trusted)) & ~at.is_stuck

    def iterate(best: tuple[Pair, Array]) -> tuple[tuple[Pair, Array], Array]:
        last = _search(step, best[0], weights, anchor, goes_on)
        error = error_at(step, last.point, weights)
        return select(error < best[1], (last.point, error), best), last.rounds

    def try_newton(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        tries, best = carry
        best = when(tries > 0, lambda old: iterate(old)[0], best)
        return tries + 1, newton(step, best, weights, aim)

    def unfinished(carry: tuple[Array, Any]) -> Array:
        tries, (_, error) = carry
        return (tries < _TRIES) & (error > aim)

    best = root, error_at(step, root, weights)
    if is_small:
        root, error = lax.while_loop(unfinished, try_newton, (jnp.int32(0), best))[1]
    else:
        (root, error), rounds = iterate(best)
        anchor = anchor._replace(iterations=anchor.iterations + ROUND * rounds)
    residual = jnp.where(
        anchor.solved, jnp.fmin(anchor.residual, _REFINED_RESIDUAL), anchor.residual
    )
    return root, anchor._replace(residual=residual, trusted=(error <= trusted) | ~anchor.solved)


def inverses(step: Step, root: Pair, anchor: Anchor) -> tuple[Solve, Solve]:
    """The solves with `I − ∂T` and with its transpose. They give NaN if they do not converge."""
    tuning = anchor.tuning
    jacobian = jax.linearize(step, root)[1]
    if count_entries(root) <= MAX_DIRECT_SIZE:
        factored = Factored.of(jacobian, root, tuning.weights)
        return (
            lambda b: factored.solve_or_fail(b, anchor.trusted, transposed=False),
            lambda b: factored.solve_or_fail(b, anchor.trusted, transposed=True),
        )
    transposed = jax.linear_transpose(jacobian, root)
    dual_weights = jax.tree.map(jnp.sqrt, tuning.steps)
    return (
        lambda b: _fixed_point(jacobian, b, tuning.weights, anchor),
        lambda b: _fixed_point(lambda v: transposed(v)[0], b, dual_weights, anchor),
    )


class _Search(NamedTuple):
    point: Pair
    extrapolation: Extrapolation
    rounds: Array
    error: Array  # The move of one step.
    record: Array  # The error at the last gain.
    last_gain: Array
    earlier: Any  # `x` when the epoch began.
    drift: Array

    @property
    def is_stuck(self) -> Array:
        patience = jnp.clip(2 * self.last_gain, _LEAST_ROUNDS, _MOST_ROUNDS)
        return self.rounds > patience


def _search(
    step: Step, start: Pair, weights: Pair, anchor: Anchor, unfinished: Callable[[_Search], Array]
) -> _Search:
    """Iterate towards a fixed point, in rounds with extrapolation."""
    precision = anchor.residual.dtype

    def length(weights: Any, tree: Any) -> Array:
        return jnp.sqrt(trees.total(trees.squares(trees.multiply(weights, tree))))

    def restart(at: _Search) -> _Search:
        point = at.extrapolation.conclude(step, at.point, weights)[0]
        error = length(weights, trees.subtract(step(point), point))
        gained = error < _GAIN * at.record
        record, last_gain = select(gained, (error, at.rounds), (at.record, at.last_gain))
        size = jnp.maximum(length(weights.x, point.x), _SHARE * length(weights, point))
        pace = length(weights.x, trees.subtract(point.x, at.earlier)) / at.extrapolation.rounds
        # The first epoch holds the whole way from the start, so there one step sets the pace.
        pace = jnp.where(at.rounds > at.extrapolation.rounds, pace, ROUND * error)
        drift = divide(pace * at.rounds, size)
        fresh = extrapolation_at(point, precision)
        return _Search(point, fresh, at.rounds, error, record, last_gain, point.x, drift)

    def advance(at: _Search) -> _Search:
        extrapolation, point = at.extrapolation.after(
            lambda u: run_round(step, u, anchor.tuning.relaxation), at.point, weights
        )
        at = at._replace(point=point, extrapolation=extrapolation, rounds=at.rounds + 1)
        is_over = epoch_is_over(extrapolation.rounds, at.rounds * ROUND)
        return when(is_over & (extrapolation.rounds >= _LEAST_EPOCH), restart, at)

    unknown = jnp.full((), jnp.inf, precision)
    none = jnp.int32(0)
    fresh = extrapolation_at(start, precision)
    first = _Search(start, fresh, none, unknown, unknown, none, start.x, unknown)
    return lax.while_loop(unfinished, advance, first)


def _budget(point: Pair, anchor: Anchor) -> Array:
    """The iterations of the solve, or more if they are cheap."""
    free = min(_FREE_ITERATIONS, _FREE_READS // count_entries(point))
    return jnp.maximum(anchor.iterations, max(free, 1))


def _fixed_point(linear: Step, b: Pair, weights: Pair, anchor: Anchor) -> Pair:
    """Solve `u = linear(u) + b`. Its error is the move of one step, over the size of `b`."""
    residual = jnp.nan_to_num(anchor.residual, nan=_LOOSEST)
    tol = jnp.clip(residual, epsilon(residual) ** _TIGHTEST, _LOOSEST)
    fair = _SHARE_OF_ROOT * jnp.sqrt(tol)
    size = trees.norm(trees.multiply(weights, b))
    b = trees.scale(divide(1, size), b)

    def unfinished(at: _Search) -> Array:
        aim = jnp.where(at.rounds * ROUND >= _budget(b, anchor), fair, tol)
        unsettled = (at.error > aim) | (at.drift > _DRIFT)
        return unsettled & (size > 0) & anchor.trusted & ~at.is_stuck

    last = _search(lambda u: trees.add(linear(u), b), b, weights, anchor, unfinished)
    settled = (last.error <= fair) & (last.drift <= _DRIFT)
    return trees.scale(jnp.where(settled | (size == 0), size, jnp.nan), last.point)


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

    def of_term(term: Term, y: Any, dual_steps: Any) -> Array:
        return _envelope(term.h, term.K.apply(point.x), y, jax.tree.map(jnp.reciprocal, dual_steps))

    value += trees.total(objective.each(of_term, point.y, steps.y))
    return jnp.asarray(value, jax.tree.leaves(steps)[0].dtype)


def _envelope(function: Function, point: Any, slope: Any, steps: Any) -> Array:
    """`min φ(z) + ⟨slope, point − z⟩ + ‖point − z‖² / (2·steps)`."""
    z = function.diagonal_prox(trees.add(point, trees.multiply(steps, slope)), steps)
    miss = trees.subtract(point, z)
    price = jax.tree.map(lambda s, m, step: s + m / (2 * step), slope, miss, steps)
    return function.value_in_domain(z) + trees.inner(price, miss)
