"""Losses of counts: Poisson's, and the multinomial one in the form that a regression solves."""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.core.arrays import as_vector, divide
from osop_jax.core.solution import Fault
from osop_jax.functions.base import Function
from osop_jax.functions.linear_loss import RegressionLoss, sample_weights
from osop_jax.functions.newton import differentiable_root, minimise
from osop_jax.functions.points import as_point, as_step, is_weight
from osop_jax.linalg import Matrix, as_operator
from osop_jax.linalg.krylov import solve_definite


class _OfRates(RegressionLoss):
    """Each row's excess is the Kullback-Leibler divergence of its target from a rate."""

    def _log_rates(self, z: Array) -> Array:
        raise NotImplementedError

    def _log_targets(self) -> Array:
        return jnp.log(jnp.where(self.target > 0, self.target, 1))

    def slope(self, z: Array) -> Array:
        return self.curvature(z) - self.target

    def curvature(self, z: Array) -> Array:
        return jnp.exp(self._log_rates(z))

    def excess(self, z: Array) -> Array:
        """In a form whose terms do not cancel, however large the counts."""
        t = self._log_rates(z) - self._log_targets()
        return jnp.where(self.target > 0, self.target * (jnp.expm1(t) - t), jnp.exp(t))

    def gap(self, z: Array, share: Array) -> Array:
        """It is a divergence too: at most the χ² one, and by convexity a share of the excess."""
        chi_squared = divide(((1 - share) * self.slope(z)) ** 2, self.curvature(z), jnp.inf)
        return jnp.minimum(chi_squared, (1 - share) * self.excess(z))


@pytree
class Poisson(_OfRates):
    """`Σᵢ weightsᵢ (exp(zᵢ) − targetᵢ zᵢ)`, where `z = Ax + level`."""

    level: Any = 0.0

    max_curvature = math.inf
    target_name = "counts"

    def _log_rates(self, z: Array) -> Array:
        return z + self.level

    def loss(self, z: Array) -> Array:
        return self.curvature(z) - self.target * self._log_rates(z)

    def prox(self, v: Any, gamma: Any) -> Array:
        """From the origin if that is lower: a Newton step takes only 1 off a huge log-rate."""
        self.bind(v)
        v = as_point(v)
        gamma = as_step(gamma, v.dtype)

        def objective(x: Array) -> tuple[Array, Array]:
            value, gradient = self.value_and_grad(x)
            total = gamma * value + (x - v) @ (x - v) / 2
            return total.astype(v.dtype), (x - v + gamma * gradient).astype(v.dtype)

        start = jnp.where(objective(v)[0] <= objective(0 * v)[0], v, 0)
        return differentiable_root(
            lambda x: objective(x)[1], start, lambda x: minimise(objective, x), solve_definite
        )

    def valid(self) -> Array:
        return super().valid() & is_weight(self.target)

    @staticmethod
    def encode(target: Array) -> tuple[Array, Any]:
        return target, jnp.where(is_weight(target), Fault.NONE, Fault.COUNTS)

    @staticmethod
    def level_of(target: Array, weights: Array) -> Array:
        """The intercept of the model that has no features."""
        mean = weights @ target / jnp.sum(weights)
        return jnp.log(jnp.where(mean > 0, mean, 1))

    def above(self, level: Array) -> Self:
        return dataclasses.replace(self, level=self.level + level)

    def least(self) -> Array:
        return self.weights @ (self.target * (1 - self._log_targets()))

    @property
    def typical_curvature(self) -> Array:
        mean = self.weights @ self.target
        return jnp.where(mean > 0, mean, 1)

    def noise(self, value: Array) -> Array:
        """The rounding of a prediction is magnified by its slope, which grows with the counts."""
        return value + jnp.sqrt(self.typical_curvature * value)

    def margins(self, z: Array) -> Array:
        return -z

    def is_one_sided(self) -> Array:
        return self.target == 0

    def lacks_a_class(self) -> Array:
        return self.weights @ self.target == 0


@pytree
class Softmax(_OfRates):
    """`multinomial` on vectors. Each sample has a row, and a target of 0 or 1, for each class."""

    # Böhning's bound on the eigenvalues of `diag(p) − ppᵀ`.
    max_curvature = 0.5

    classes: int = static(default=1)

    @classmethod
    def on_vectors(cls, A: Matrix, target: Array, weights: Array, outputs: int) -> Self:
        return cls(A, target, weights, outputs)

    @staticmethod
    def identified(intercept: Array) -> Array:
        return intercept - jnp.mean(intercept)

    def _by_sample(self, z: Array) -> Array:
        return z.reshape(-1, self.classes)

    def _log_rates(self, z: Array) -> Array:
        return jax.nn.log_softmax(self._by_sample(z)).ravel()

    def _log_targets(self) -> Array:
        return jnp.zeros_like(self.target)

    def loss(self, z: Array) -> Array:
        return -self.target * self._log_rates(z)

    def coupling(self, z: Array) -> Array:
        return self._by_sample(self.curvature(z))

    @staticmethod
    def encode(target: Array) -> tuple[Array, Any]:
        return target, jnp.where(jnp.all(jnp.sum(target, axis=1) == 1), Fault.NONE, Fault.LABELS)

    def margins(self, z: Array) -> Array:
        own = jnp.sum(self._by_sample(self.target * z), axis=1, keepdims=True)
        return (own - self._by_sample(z)).ravel()

    def lacks_a_class(self) -> Array:
        return jnp.any(jnp.sum(self._by_sample(self.weights * self.target), axis=0) == 0)


def poisson(A: Any, counts: Any, *, sample_weight: Any = None) -> Function:
    """The mean of `exp(aᵢᵀx) − countᵢ·aᵢᵀx`: Poisson regression, with the logarithm as its link.

    Args:
        A: A dense, sparse or matrix-free matrix of shape `(m, n)`.
        counts: Numbers `≥ 0` of shape `(m,)`. They need not be whole.
        sample_weight: Weights `≥ 0` for the mean, of shape `(m,)`.
    """
    A = as_operator(A, "A")
    counts = as_vector(counts, "counts", A.shape[0], A.dtype)
    return Poisson(A, counts, sample_weights(sample_weight, A, mean=True))
