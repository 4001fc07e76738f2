"""What the duality gap cannot see: how much the unpenalised coefficients could still gain.

Each of their columns may be nearly orthogonal to the loss's slope while their span is not, and
unless the loss is quadratic they may gain for ever. Both are found by products with `A`, since a
Gram matrix would round away the difference between columns that are nearly equal.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.control import while_in_blocks
from osop_jax.backend.platform import on_cpu
from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core import Budget
from osop_jax.core.arrays import divide, epsilon, max_abs
from osop_jax.core.hints import fallback
from osop_jax.linalg.vectors import probe_vectors
from osop_jax.regression.objective import EXACT_FIT, FLOAT32_ACCEPTABLE, Fit, Objective
from osop_jax.regression.outputs import Curvature

# Exact arithmetic needs a step for each column. Rounding delays that, and wide spans are cut off.
_STEPS_PER_COLUMN = 4
_MAX_STEPS = 400
# A GPU takes them in blocks. Each is two passes over the data, so a block is short.
_BLOCK = 8
# A round pins many samples at once, so few are needed to span the columns.
_MAX_ROUNDS = 12
# Enough that a row is very unlikely to cancel in all of them.
_PROBES = 4
# A margin is clearly positive at this many times its rounding.
_CLEAR = 100


@pytree
class UnpenalisedCheck:
    """The outcome of the last look at the unpenalised coefficients.

    Attributes:
        excess: The share of the objective that moving them could still remove.
        separable: Whether they separate the classes, so that there is no minimiser.
        residual: That of the fit which was looked at.
    """

    excess: Array
    separable: Array
    residual: Array

    @staticmethod
    def blank(like: Array) -> "UnpenalisedCheck":
        zero = jnp.zeros((), like.dtype)
        return UnpenalisedCheck(zero, jnp.asarray(False), zero + jnp.inf)


def check_unpenalised(
    objective: Objective,
    fit: Fit,
    squares: Array,
    features: int,
    budget: Budget,
    last: UnpenalisedCheck,
    final: Array,
) -> tuple[UnpenalisedCheck, Any]:
    """Look at a fit that could count as solved, unless it is little better than the last one.

    A `final` fit gets a look in any case if it may have no minimiser, to learn whether it has.
    The entries of `fit.w` past the first `features` are the intercept. Alone, it needs no look.
    Most problems never need one, so it is a fallback, and the second result is `deferred`.
    """
    loss = objective.loss
    tol = budget.tol
    may_be_endless = not loss.is_quadratic
    loose = ~fit.penalised
    if may_be_endless and objective.concave is not None:  # Its flat part holds nothing back.
        objective = objective.tangent_at(fit.w)
        loose |= objective.tau == 0
    loose &= squares > 0
    # A ridge bounds a coefficient's gain by gradient²/l2, whatever the other columns are.
    loose &= fit.w.size * fit.gradient**2 >= tol * fit.value * objective.l2
    needed = jnp.any(loose[:features])
    bar = jnp.maximum(tol, FLOAT32_ACCEPTABLE) if tol.dtype == jnp.float32 else tol
    news = fit.residual < last.residual / 2
    due = news & (fit.residual <= bar)
    if may_be_endless:
        needed |= jnp.any(loose) & loss.lacks_a_class()
        due |= final | news & (fit.value <= EXACT_FIT**2 / 2)

    def look(_: UnpenalisedCheck) -> UnpenalisedCheck:
        excess = _excess(objective, fit, squares, loose)
        separable = _separates(objective, fit, squares) if may_be_endless else last.separable
        return UnpenalisedCheck(excess, separable, fit.residual)

    last = UnpenalisedCheck(jnp.where(needed, last.excess, 0), last.separable, last.residual)
    return fallback(budget, needed & due, look, last)


def _excess(objective: Objective, fit: Fit, squares: Array, loose: Array) -> Array:
    """The relative gain of a Newton step in the loose coefficients, and of what it would set off:
    the step may push a penalised coefficient's gradient past its `tau`."""
    loss = objective.loss
    slope = loss.weights * loss.slope(fit.z)
    end = _descend(objective, fit.w, slope, Curvature.of(loss, fit.z).times, squares, loose)
    if objective.concave is not None:  # It has no dual point to keep feasible.
        return divide(end.gain, objective.floored(fit.value))
    steepness = objective.blocks.norms(end.gradient)
    ratio = jnp.where(fit.penalised, divide(steepness, objective.tau), 0)
    infeasibility = 1 - 1 / jnp.max(ratio, initial=1)
    return divide(end.gain, objective.floored(fit.value)) + infeasibility**2


class _Pinning(NamedTuple):
    """`sizes` holds the most that each entry of the direction has been: its rounding's scale."""

    rounds_left: Array
    direction: Array
    sizes: Array
    pinned: Array
    separates: Array


def _separates(objective: Objective, fit: Fit, squares: Array) -> Array:
    """Whether some direction without a penalty raises a margin and lowers none, and leaves
    alone the samples that have a best prediction.

    A solve drifts along any such direction. So start from its coefficients, and project out their
    effect on the samples that object, those with the least margins first.
    """
    loss = objective.loss
    free = (objective.tau == 0) & (objective.l2 == 0) & (squares > 0)
    counted = loss.weights > 0
    one_sided = loss.is_one_sided()
    margins = jnp.where(one_sided, loss.margins(fit.z), 0)
    transposed = jax.linear_transpose(loss.margins, fit.z)
    probes = probe_vectors(_PROBES, fit.w.size, fit.w.dtype)

    def pin_more(state: _Pinning) -> _Pinning:
        rounds_left, direction, sizes, pinned, _ = state
        sizes = jnp.maximum(sizes, jnp.abs(direction))
        vectors = jnp.vstack([direction, sizes * probes])
        images = lax.map(loss.A.apply, vectors) if on_cpu() else jax.vmap(loss.A.apply)(vectors)
        gains = jnp.where(counted, loss.margins(images[0]), 0)
        gains = jnp.where(one_sided, gains, -jnp.abs(gains))
        rounding = _resolution(gains) * jnp.max(jnp.abs(images[1:]), axis=0)
        objectors = gains < -rounding
        rises = jnp.any(gains > _CLEAR * rounding)
        going_on = rises & jnp.any(objectors)

        least = jnp.min(jnp.where(objectors, margins, jnp.inf))
        pinned |= objectors & (margins <= 2 * jnp.maximum(least, 0) + 1)
        weights = jnp.where(pinned & going_on, loss.weights, 0)

        def bend(z: Array) -> Array:
            return transposed(weights * loss.margins(z))[0]

        end = _descend(objective, direction, bend(images[0]), bend, squares, free)
        rounds_left = jnp.where(going_on, rounds_left - 1, 0)
        return _Pinning(rounds_left, end.w, sizes, pinned, rises & ~going_on)

    direction = jnp.where(free, fit.w, 0)
    nobody = jnp.zeros_like(counted)
    start = _Pinning(jnp.int32(_MAX_ROUNDS), direction, 0 * direction, nobody, jnp.asarray(False))
    return lax.while_loop(lambda state: state.rounds_left > 0, pin_more, start).separates


def _resolution(like: Array) -> float:
    """A combination of columns this much smaller than its terms is taken for rounding."""
    return epsilon(like) ** 0.8


class _Descent(NamedTuple):
    steps_left: Array
    w: Array
    slope: Array
    gradient: Array
    direction: Array
    gain: Array


def _descend(
    objective: Objective,
    w: Array,
    slope: Array,
    hessian: Callable[[Array], Array],
    squares: Array,
    moving: Array,
) -> _Descent:
    """Minimise a quadratic in the predictions, plus the ridge, over the moving coefficients.

    This is CGLS on columns of unit norm. It updates the `slope` in the predictions and not the
    gradient, and so does not square the condition number.
    """
    A, weights = objective.loss.A, objective.loss.weights
    l2 = objective.l2
    scale = jnp.where(moving, divide(1, jnp.sqrt(squares + l2)), 0)
    rounding = epsilon(w) * jnp.sqrt(jnp.sum(divide(slope**2, weights)))

    def step(at: _Descent) -> _Descent:
        gradient = A.apply_transpose(at.slope) + l2 * at.w
        new, old = scale * gradient, scale * at.gradient
        polak_ribiere = jnp.maximum(divide(new @ (new - old), old @ old), 0)
        direction = polak_ribiere * at.direction - new
        move = scale * divide(direction, jnp.linalg.norm(direction))
        image = A.apply(move)
        ridge = l2 @ move**2
        change = hessian(image)
        bend = change @ image + ridge
        rate = at.slope @ image + (l2 * at.w) @ move
        real = (max_abs(new) > rounding) & (weights @ image**2 + ridge > _resolution(w) ** 2)
        length = jnp.where(real, -divide(rate, bend), 0)
        return _Descent(
            jnp.where(length != 0, at.steps_left - 1, 0),
            at.w + length * move,
            at.slope + length * change,
            gradient,
            direction,
            at.gain - length * rate / 2,
        )

    steps = jnp.minimum(_STEPS_PER_COLUMN * jnp.sum(moving, dtype=jnp.int32), _MAX_STEPS)
    zero = jnp.zeros_like(w)
    start = _Descent(steps + 1, w, slope, zero, zero, zero[0])
    return while_in_blocks(lambda at: at.steps_left > 0, step, start, _BLOCK)
