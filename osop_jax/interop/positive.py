"""The elastic net with non-negative coefficients, solved on columns of unit spread."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import osop_jax as osop
from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core.solution import Solution
from osop_jax.functions.flat import Flat
from osop_jax.interop.host import solve_in_float64
from osop_jax.interop.multinomial import standardise
from osop_jax.interop.padding import extended, padded


@pytree
class _OneSidedPenalty(Flat):
    """`Σⱼ l1ⱼxⱼ + l2ⱼxⱼ²/2` where `x ≥ lower`."""

    l1: Any
    l2: Any
    lower: Any
    spread_fields = ("l1", "l2", "lower")

    def _value(self, x: Array) -> Array:
        value = jnp.sum(self.l1 * x + self.l2 * x * x / 2)
        return jnp.where(jnp.all(x >= self.lower), value, jnp.inf)

    def _prox(self, v: Array, gamma: Array) -> Array:
        return jnp.maximum((v - gamma * self.l1) / (1 + gamma * self.l2), self.lower)

    def _free(self, point: Array) -> Array:
        return point > self.lower

    def _confine(self, point: Array, target: Array) -> Array:
        return jnp.maximum(target, self.lower)

    def valid(self) -> Array:
        return jnp.all(jnp.isfinite(self.l1) & jnp.isfinite(self.l2))


def fit_positive(
    X: Any,
    y: np.ndarray,
    sample_weight: np.ndarray | None,
    l1: float,
    l2: float,
    init: tuple[np.ndarray, float] | None,
    *,
    fit_intercept: bool,
    **options: Any,
) -> tuple[np.ndarray, float, float, Solution]:
    """The coefficients, the intercept and the duality gap, for the mean of the squared errors."""
    weights = np.ones(y.size) if sample_weight is None else sample_weight
    weights = weights / weights.sum()
    A, shift, scale = standardise(X, weights, fit_intercept)
    mean = weights @ y * fit_intercept
    unit = np.sqrt(weights @ (y - mean) ** 2) or 1.0
    A, target, weights = padded(A, (y - mean) / unit, weights)

    features = scale.size
    size = A.shape[1]
    # The intercept follows the features, and is the one variable with no bound.
    lower = np.where(np.arange(size) == features, -np.inf, 0.0)
    penalty = _OneSidedPenalty(
        extended(l1 / (unit * scale), size), extended(l2 / scale**2, size), lower
    )
    coef, intercept = init or (np.zeros(features), mean)
    start = np.append(coef * scale, (intercept + coef @ shift - mean) * fit_intercept) / unit
    start = np.maximum(extended(start, size), lower)

    def solve() -> Solution:
        loss = osop.functions.least_squares(A, target, sample_weight=weights)
        return osop.solve(loss, penalty, start, **options)

    solution = solve_in_float64(solve)
    coef = unit * solution.x[:features] / scale
    intercept = mean + unit * solution.x[features] - coef @ shift if fit_intercept else 0.0
    gap = unit**2 * _duality_gap(A, target, weights, penalty, solution.x)
    return coef, float(intercept), gap, solution


def _duality_gap(
    A: Any, target: np.ndarray, weights: np.ndarray, penalty: _OneSidedPenalty, x: np.ndarray
) -> float:
    """At the residual, shrunk until it is dual feasible. Coefficients with no `l1` are held."""
    residual = A @ x - target
    gradient = (weights * residual) @ A + penalty.l2 * x
    covered = penalty.l1 > 0
    share = 1 / np.max(-gradient[covered] / penalty.l1[covered], initial=1)
    squares = weights @ residual**2 + penalty.l2 @ x**2
    smooth_gap = (1 - share) ** 2 * squares / 2
    complementarity = np.abs(x * (share * gradient + penalty.l1)).sum()
    return float(smooth_gap + complementarity)
