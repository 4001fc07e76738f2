"""A stored model, solved in fixed blocks of steps: the form that is made for an accelerator.

A step is one product with a stored matrix and some arithmetic on its entries. It has no branch and
no other sum, so a batch takes it all together, and the host waits once for a block.

The first block is accelerated proximal gradient, which is enough for a well-conditioned model. Each
later one is Douglas-Rachford splitting in a diagonal metric, with `(H + diag(weights))⁻¹` stored.
Between blocks the weights fall on the support and rise off it. So the step tends to Newton's on
the support, while any number of coefficients may still enter or leave.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.cpu.small_dense import definite_inverse
from osop_jax.core.arrays import divide, epsilon, max_abs
from osop_jax.linalg.vectors import probe_vector
from osop_jax.regression.model import (
    GramModel,
    PenaltyChange,
    ScaledModel,
    StoppingRule,
)

# So few power steps fall short of the norm by about a tenth, and momentum allows a quarter.
_POWER_STEPS, _MARGIN = 8, 1.1
# These steps cost about as much as the inverse that they may spare.
_GRADIENT_STEPS = 64
# A test of when to restart the momentum would be a sum. This suits condition numbers up to 30.
_RESTART_PERIOD = 16

# With the right weights each step halves the error, so a block gives ten digits.
_SPLITTING_STEPS, _RELAXATION = 32, 1.5
# A block moves a log-weight by this much, and keeps half of its earlier moves. So the weights on
# and off the support end 10⁴ apart, and one that keeps changing sides stays between.
_LOG_MOVE, _DECAY = math.log(10), 0.5
# The most that a block moves all log-weights together, to balance primal and dual progress.
_COMMON_MOVE = 1.5
# The least weight is raised by this factor whenever rounding has left the matrix indefinite.
_FLOOR_GROWTH = 16
# After so many blocks with no progress, rounding is in the way. The weights settle in fewer.
_PATIENCE = 5


class _Iterate(NamedTuple):
    """A step from the centre, with the smooth slope there and an estimate of the penalty's."""

    step: Array
    slope: Array
    dual: Array


class _Metric(NamedTuple):
    """Each coefficient's own log-weight, the part that all share, and the least weight."""

    own: Array
    common: Array
    floor: Array


class _State(NamedTuple):
    """Where the blocks stand.

    Attributes:
        best, value: The step to return, and the model's change there.
        residual: The least so far.
        idle: The blocks since the value or the residual last fell.
    """

    at: _Iterate
    metric: _Metric
    best: Array
    value: Array
    residual: Array
    idle: Array
    iterations: Array


def solve(model: ScaledModel, rule: StoppingRule) -> tuple[Array, Array]:
    """Coefficients that are no worse than the model's own, and the number of steps taken."""
    smooth = model.smooth
    penalty = model.penalty()
    weight = model.weight()

    def residual_at(at: _Iterate) -> Array:
        errors = model.blocks.least_subgradient(penalty.origin + at.step, at.slope, penalty.tau)
        return max_abs(weight * errors)

    def after(state: _State, at: _Iterate, metric: _Metric, steps: Array) -> _State:
        value = (smooth.slope + at.slope) @ at.step / 2 + penalty(at.step)
        residual = residual_at(at)
        # Near the minimum the values differ by rounding alone, so there the residual decides.
        is_best = (residual <= target) | (value < state.value)
        is_lower = value < state.value * (1 + epsilon(value) ** 0.5)
        return _State(
            at=at,
            metric=metric,
            best=jnp.where(is_best, at.step, state.best),
            value=jnp.where(is_best, value, state.value),
            residual=jnp.fmin(residual, state.residual),
            idle=jnp.where(is_lower | (residual < state.residual / 2), 0, state.idle + 1),
            iterations=state.iterations + steps,
        )

    def next_block(state: _State) -> _State:
        steps = jnp.minimum(rule.iterations - state.iterations, _SPLITTING_STEPS)
        at, metric = _splitting_block(smooth.hessian, penalty, state.at, state.metric, steps)
        return after(state, at, metric, steps)

    def is_unfinished(state: _State) -> Array:
        may_go_on = (state.iterations < rule.iterations) & (state.idle < _PATIENCE)
        return may_go_on & (state.residual > target)

    zeros = jnp.zeros_like(model.w)
    zero = zeros[0]
    start = _Iterate(zeros, smooth.slope, zeros)
    first = residual_at(start)
    target = rule.target(first)
    metric = _Metric(zeros, zero, zero + epsilon(zero) ** 0.8)
    state = _State(start, metric, zeros, zero, first, jnp.int32(0), jnp.int32(0))

    steps = jnp.minimum(rule.iterations, _GRADIENT_STEPS)
    state = after(state, _gradient_block(smooth, penalty, steps), metric, steps)
    state = lax.while_loop(is_unfinished, next_block, state)
    return model.coefficients(state.best, penalty), state.iterations


def _gradient_block(smooth: GramModel, penalty: PenaltyChange, steps: Array) -> _Iterate:
    """FISTA from the model's centre. Only the first `steps` of the block count."""
    hessian = smooth.hessian

    def power_step(_: Array, v: Array) -> Array:
        return hessian @ divide(v, jnp.linalg.norm(v))

    probe = probe_vector(len(hessian), hessian.dtype)
    norm = jnp.linalg.norm(lax.fori_loop(0, _POWER_STEPS, power_step, probe))
    gamma = 1 / jnp.maximum(_MARGIN * norm, 1)  # The diagonal is 1.

    def step(count: Array, points: tuple[Array, Array]) -> tuple[Array, Array]:
        old, ahead = points
        new = penalty.prox(ahead - gamma * (smooth.slope + hessian @ ahead), gamma)
        new = jnp.where(count < steps, new, old)
        age = ((count + 1) % _RESTART_PERIOD).astype(new.dtype)
        return new, new + age / (age + 3) * (new - old)

    zeros = jnp.zeros_like(probe)
    d, _ = lax.fori_loop(0, _GRADIENT_STEPS, step, (zeros, zeros))
    slope = smooth.slope + hessian @ d
    return _Iterate(d, slope, -slope)


def _splitting_block(
    hessian: Array, penalty: PenaltyChange, old: _Iterate, metric: _Metric, steps: Array
) -> tuple[_Iterate, _Metric]:
    """Douglas-Rachford steps in a new metric. Only the first `steps` of the block count.

    The unknown is the move from `old`, so the next block removes what the inverse's rounding left.
    """
    tau = penalty.tau
    w = penalty.origin + old.step
    own = _DECAY * metric.own + jnp.where(w == 0, _LOG_MOVE, -_LOG_MOVE)
    weights = jnp.maximum(_natural_weights(w, tau) * jnp.exp(own + metric.common), metric.floor)
    inverse = definite_inverse(hessian + jnp.diag(weights))

    # The variable leaves out the part for this subgradient, which at a small weight is so large
    # that it would round the move away.
    dual = jnp.where(w == 0, jnp.clip(old.dual, -tau, tau), tau * jnp.sign(w))
    low, high = -tau - dual, tau - dual

    def prox(v: Array) -> tuple[Array, Array]:
        """The move to the penalty's prox, and the change in its subgradient."""
        move = jnp.clip(-w, v - high / weights, v - low / weights)
        return move, jnp.clip(weights * (w + v), low, high)

    def step(count: Array, v: Array) -> Array:
        move, change = prox(v)
        residual = move + inverse @ ((old.slope + dual) + (change - weights * move))
        return jnp.where(count < steps, v - _RELAXATION * residual, v)

    move, change = prox(lax.fori_loop(0, _SPLITTING_STEPS, step, jnp.zeros_like(w)))
    failed = ~jnp.all(jnp.isfinite(move))
    move = jnp.where(failed, 0, move)
    change = jnp.where(failed, 0, change)
    total = jnp.where(move == -w, -penalty.origin, old.step + move)

    primal_length = weights @ move**2
    dual_length = jnp.sum(change**2 / weights)
    imbalance = divide(dual_length - primal_length, dual_length + primal_length)
    floor = jnp.where(failed, _FLOOR_GROWTH * metric.floor, metric.floor)
    metric = _Metric(own, metric.common + _COMMON_MOVE * imbalance, floor)
    return _Iterate(total, old.slope + hessian @ move, dual + change), metric


def _natural_weights(w: Array, tau: Array) -> Array:
    """Those at which the prox's threshold is a typical coefficient, up to the diagonal of `H`."""
    penalised = jnp.where(tau > 0, w, 0)
    typical = divide(jnp.linalg.norm(penalised), jnp.sqrt(jnp.sum(penalised != 0, dtype=w.dtype)))
    return jnp.minimum(divide(tau, typical, jnp.sign(tau)), 1)
