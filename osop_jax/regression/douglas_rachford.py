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
from osop_jax.linalg.operators import probe_vector
from osop_jax.regression.model import (
    GramModel,
    PenaltyChange,
    ScaledModel,
    StoppingRule,
    least_subgradient,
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


class _Iterate(NamedTuple):
    """A step from the centre, with the smooth slope and a subgradient of the penalty there."""

    step: Array
    slope: Array
    dual: Array


class _Metric(NamedTuple):
    """Each coefficient's own log-weight, the part that all share, and the least weight."""

    own: Array
    common: Array
    floor: Array


class _State(NamedTuple):
    """`best` is the step to return, and `value` the model's change there."""

    at: _Iterate
    metric: _Metric
    best: Array
    value: Array
    solved: Array
    iterations: Array


def solve(model: ScaledModel, rule: StoppingRule) -> tuple[Array, Array]:
    """Coefficients that are no worse than the model's own, and the number of steps taken."""
    smooth = model.smooth
    penalty = model.penalty()
    weight = model.weight()

    def residual(at: _Iterate) -> Array:
        return max_abs(weight * least_subgradient(penalty.origin + at.step, at.slope, penalty.tau))

    def after(state: _State, at: _Iterate, metric: _Metric, steps: Array) -> _State:
        value = (smooth.slope + at.slope) @ at.step / 2 + penalty(at.step)
        solved = residual(at) <= target
        # Near the minimum, the values differ by rounding alone.
        is_best = solved | (value < state.value)
        best = jnp.where(is_best, at.step, state.best)
        value = jnp.where(is_best, value, state.value)
        return _State(at, metric, best, value, solved, state.iterations + steps)

    def next_block(state: _State) -> _State:
        steps = jnp.minimum(rule.iterations - state.iterations, _SPLITTING_STEPS)
        at, metric = _splitting_block(smooth.hessian, penalty, state.at, state.metric, steps)
        return after(state, at, metric, steps)

    def is_unfinished(state: _State) -> Array:
        return ~state.solved & (state.iterations < rule.iterations)

    zeros = jnp.zeros_like(model.w)
    zero = zeros[0]
    start = _Iterate(zeros, smooth.slope, zeros)
    target = rule.target(residual(start))
    metric = _Metric(zeros, zero, zero + epsilon(zero) ** 0.8)
    state = _State(start, metric, zeros, zero, jnp.bool_(False), jnp.int32(0))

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
    w = penalty.origin + d
    return _Iterate(d, slope, least_subgradient(w, slope, penalty.tau) - slope)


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

    def halves(v: Array) -> tuple[Array, Array]:
        """The penalty's prox at `v`, and its subgradient there."""
        return PenaltyChange(w, tau).prox(v, 1 / weights), jnp.clip(weights * (w + v), -tau, tau)

    def step(count: Array, v: Array) -> Array:
        move, dual = halves(v)
        residual = move + inverse @ (old.slope + dual - weights * move)
        return jnp.where(count < steps, v - _RELAXATION * residual, v)

    move, dual = halves(lax.fori_loop(0, _SPLITTING_STEPS, step, old.dual / weights))
    failed = ~jnp.all(jnp.isfinite(move))
    move = jnp.where(failed, 0, move)
    dual = jnp.where(failed, old.dual, dual)
    total = jnp.where(move == -w, -penalty.origin, old.step + move)

    primal_length = weights @ move**2
    dual_length = jnp.sum((dual - old.dual) ** 2 / weights)
    imbalance = divide(dual_length - primal_length, dual_length + primal_length)
    floor = jnp.where(failed, _FLOOR_GROWTH * metric.floor, metric.floor)
    metric = _Metric(own, metric.common + _COMMON_MOVE * imbalance, floor)
    return _Iterate(total, old.slope + hessian @ move, dual), metric


def _natural_weights(w: Array, tau: Array) -> Array:
    """Those at which the prox's threshold is a typical coefficient, up to the diagonal of `H`."""
    penalised = jnp.where(tau > 0, w, 0)
    typical = divide(jnp.linalg.norm(penalised), jnp.sqrt(jnp.sum(penalised != 0, dtype=w.dtype)))
    return jnp.minimum(divide(tau, typical, jnp.sign(tau)), 1)
