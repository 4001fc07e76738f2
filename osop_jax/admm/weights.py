"""A penalty for each row, learned once ADMM crawls.

Near the solution of a polyhedral problem, ADMM is a slow rotation. Two things stop it. Weights that
are large on the rows where `Bz` has settled, and small where the multiplier has, widen its angle.
And the mean of an epoch's iterates lies near its centre.
An epoch ends at a turn of the penalty rule.
"""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from osop_jax.admm.general import TwoBlocks
from osop_jax.admm.splitting import Point
from osop_jax.backend.tracing.pytree import ByValue, pytree, select, static
from osop_jax.core.arrays import divide, max_abs
from osop_jax.functions.kinks import norm
from osop_jax.scaling.learner import Learned, Learner
from osop_jax.scaling.log_weights import LogWeightLearner

# A solve crawls if its residual falls by less than this factor in a window of iterations.
_GOOD_PROGRESS = 10
_WINDOW = 50
# Weights stay within e to this power of 1. Their spread adds to the subproblems' condition number.
_LOG_WEIGHT_BOUND = 4.0


@pytree
class Epoch:
    """The sums of `λ` and of `r` over the `length` iterations since the point `anchor`."""

    variables: Array
    violations: Array
    length: Array

    @classmethod
    def empty(cls, like: Array) -> Self:
        return cls(jnp.zeros_like(like), jnp.zeros_like(like), jnp.zeros((), like.dtype))

    def add(self, anchor: Point, point: Point) -> "Epoch":
        # The sum is of offsets from the epoch's start, which keeps its rounding small.
        offset = (point.nu - anchor.nu) - point.penalties * (point.Bz - anchor.Bz)
        return Epoch(self.variables + offset, self.violations + point.r, self.length + 1)

    def mean(self, anchor: Point, point: Point) -> Array:
        """The mean `λ`."""
        return anchor.nu - point.penalties * anchor.Bz + self.variables / self.length

    def mean_is_better(self, point: Point) -> Array:
        # Where `T` is affine, the mean of the residuals is the residual at the mean.
        return _residual(replace(point, r=self.violations / self.length)) < _residual(point)


@pytree
class Window:
    """The iteration and the residual at the start of a window, and whether any window was slow."""

    start: Array
    residual: Array
    crawls: Array

    def judged(self, iterations: Array, point: Point) -> "Window":
        residual = _residual(point)
        slow = residual > self.residual / _GOOD_PROGRESS
        ended = iterations >= self.start + _WINDOW
        return select(ended, Window(iterations, residual, self.crawls | slow), self)


@pytree
class Weighting:
    """The logarithms of the weights, and what learning them needs."""

    log_weights: Learned
    epoch: Epoch
    window: Window

    @classmethod
    def at(cls, point: Point, log_weights: Learned) -> Self:
        window = Window(jnp.int32(0), _residual(point), jnp.any(log_weights.parameter != 0))
        return cls(log_weights, Epoch.empty(point.r), window)


@pytree
class RowWeights(ByValue):
    """See `os_weighted_admm`."""

    weight_rate: Any
    restarts: bool = static()

    @property
    def _learner(self) -> LogWeightLearner:
        return LogWeightLearner(Learner(self.weight_rate, None), _LOG_WEIGHT_BOUND)

    def first(self, problem: TwoBlocks, kept: Learned | None = None) -> Learned:
        """The log-weights to start from: those that an earlier solve `kept`, or else 0."""
        if kept is None:
            return self._learner.init(jnp.zeros_like(problem.b))
        # They may come from a problem whose proxes couple other rows.
        return replace(kept, parameter=problem.pool_rows(kept.parameter, "mean"))

    def learn(self, problem: TwoBlocks, old: Weighting, anchor: Point, point: Point) -> Weighting:
        """End an epoch, with a step towards weights under which both halves of `λ` move alike."""
        assert point.weights is not None
        moves = jnp.stack([point.nu - anchor.nu, point.gamma * (point.Bz - anchor.Bz)])
        # The feedback has no units, and the squares must neither overflow nor vanish.
        squares = divide(moves, max_abs(moves)) ** 2
        dual_move, primal_move = (problem.pool_rows(square, "mean") for square in squares)
        falling = dual_move / point.weights
        rising = primal_move * point.weights
        # Where all rows want the same change, the penalty does its job.
        imbalance = divide(rising - falling, rising + falling)
        usable = old.window.crawls & jnp.any(imbalance != imbalance[0])
        log_weights = self._learner.update(old.log_weights, falling, rising, usable)
        return Weighting(log_weights, Epoch.empty(point.r), old.window)


def _residual(point: Point) -> Array:
    """The length of `λ − T(λ)` in the metric in which `T` does not expand."""
    return norm(jnp.sqrt(point.penalties) * point.r)
