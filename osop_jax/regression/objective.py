"""A penalised regression, the duality gap that certifies a solution of it, and its intercept."""

import dataclasses
import math
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.cpu.reductions import sum_of
from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.core.arrays import divide, epsilon
from osop_jax.functions.kinks import products, squared
from osop_jax.functions.smooth import LinearLoss, Logistic
from osop_jax.linalg import Matrix
from osop_jax.linalg.gram import WithIntercept, anchored, anchors

# The gradient test compares with the current slopes, or with this share of the first ones if the
# fit has become exact.
EXACT_FIT = 1e-3

# The residual that float32's default accepts, where rounding stops progress.
FLOAT32_ACCEPTABLE = 1e-3


@pytree
class Fit:
    """Coefficients, and what one product with `A` and one with `Aᵀ` tell about them.

    Attributes:
        z: The predictions.
        gradient: Of the smooth part, the ridge included.
        unit: For each coefficient, the error in its gradient that makes a residual of about 1.
        penalised: Which coefficients the duality gap covers.
    """

    w: Array
    z: Array
    value: Array
    gradient: Array
    unit: Array
    residual: Array
    penalised: Array


@pytree
class Objective:
    """`loss(w) + Σⱼ tauⱼ|wⱼ| + Σⱼ l2ⱼwⱼ²/2`. An intercept is one more entry of `w`."""

    loss: LinearLoss
    tau: Array
    l2: Array
    has_ridge: bool = static()

    def value(self, w: Array, z: Array) -> Array:
        return self._total(self.loss.loss(z)) + self.penalty(w)

    def floored(self, value: Array) -> Array:
        """What an error in the objective is compared with: its value, unless the fit is exact."""
        first = self.loss.weights @ self.loss.loss(jnp.zeros_like(self.loss.target))
        return jnp.maximum(value, EXACT_FIT**2 * first)

    def penalty(self, w: Array) -> Array:
        return sum_of(self.tau * jnp.abs(w) + self.l2 / 2 * squared(w))

    def gradient(self, w: Array, z: Array) -> Array:
        return self.loss.A.apply_transpose(self.loss.weights * self.loss.slope(z)) + self.l2 * w

    def examine(self, w: Array, z: Array, value: Array, squares: Array) -> Fit:
        """Measure how far `w` is from optimal. `squares` are the columns' squared norms.

        The dual point is the loss's slope, shrunk until it is feasible, with the ridge read as
        extra rows. The gap is summed from non-negative terms, so nothing large cancels.
        Unpenalised coefficients have no feasible dual point short of the solution: they are held
        fixed in the gap, and judged by the cosine between their column and the slope. So are
        those whose `tau` is lost in the gradient's rounding, and all their penalty joins the gap.
        """
        gradient = self.gradient(w, z)
        ridge = sum_of(self.l2 * squared(w)) if self.has_ridge else 0
        # The squared norm of the slopes, and the level below which the fit counts as exact.
        now = self._total(self.loss.slope(z) ** 2) + ridge
        least = EXACT_FIT**2 * self._total(self.loss.slope(jnp.zeros_like(z)) ** 2)
        size = jnp.sqrt(squares + self.l2) * jnp.sqrt(jnp.maximum(now, least))
        # Among exact fits it is the penalty that chooses, however small it is.
        penalised = self.tau > jnp.where(now > least, epsilon(w) ** 0.8 * size, 0)
        unit = jnp.where(penalised, self.tau, size)
        ratio = divide(jnp.abs(gradient), unit)

        share = 1 / jnp.max(jnp.where(penalised, ratio, 0), initial=1)
        gap = self._loss_gap(z, share) + (1 - share) ** 2 * ridge / 2
        # The excess over `tau` is a surcharge. Without it, a coefficient that falls short of its
        # optimum would show only at second order, and pass with half the digits.
        slack = (self.tau + jnp.maximum(jnp.abs(gradient) - self.tau, 0)) * jnp.abs(w)
        covered = products(share * gradient, w) + slack
        gap += sum_of(jnp.where(penalised, covered, self.tau * jnp.abs(w)))
        cosine = jnp.max(jnp.where(penalised, 0, ratio), initial=0)
        return Fit(w, z, value, gradient, unit, jnp.maximum(divide(gap, value), cosine), penalised)

    def _total(self, terms: Array) -> Array:
        return sum_of(self.loss.weights * terms)

    def _loss_gap(self, z: Array, share: Array) -> Array:
        """A bound on the Fenchel-Young gap of the loss, at `z` and at `share` times its slope."""
        loss = self.loss
        if not isinstance(loss, Logistic):
            return (1 - share) ** 2 * self._total(loss.loss(z))
        # A sample's gap is a Kullback-Leibler divergence, whose logarithms are slow to take. It is
        # at most the χ² divergence, and by convexity at most `1 − share` of the sample's loss.
        margin = loss.target * z
        chi_squared = (1 - share) ** 2 * jnp.exp(-margin)
        of_the_loss = (1 - share) * (math.log(2) + jnp.maximum(-margin, 0))
        return jnp.where(share < 1, self._total(jnp.minimum(chi_squared, of_the_loss)), 0)


@pytree
class Centre:
    """What is taken out of the data, so that an intercept can be fitted as the last coefficient.

    Attributes:
        level: The part that all targets have in common. Predictions of its size would round the
            misfits away.
        shift: The part of the columns' means that is taken out after each product.
        anchor: The part that is taken out of the entries, if any is.
        anchored: The matrix less `anchor`, if it is kept.
    """

    level: Array
    shift: Array
    anchor: Array | None = None
    anchored: Matrix | None = None

    @classmethod
    def of(cls, A: Matrix, level: Array, weights: Array | None, anchor_columns: bool) -> Self:
        weights = jnp.ones(A.shape[0], A.dtype) if weights is None else weights
        if not anchor_columns:
            return cls(level, A.apply_transpose(weights) / jnp.sum(weights))
        anchor = anchors(A)
        A = anchored(A, anchor)
        return cls(level, A.apply_transpose(weights) / jnp.sum(weights), anchor, A)

    @property
    def means(self) -> Array:
        return self.shift if self.anchor is None else self.anchor + self.shift

    def columns(self, A: Matrix) -> WithIntercept:
        """The centred columns of `A`, and then a column of ones."""
        if self.anchored is not None:
            return WithIntercept(self.anchored, self.shift)
        return WithIntercept(A if self.anchor is None else anchored(A, self.anchor), self.shift)


def join(x: Array, intercept: Any, centre: Centre | None) -> Array:
    """The coefficients, and then any intercept of the centred data."""
    if centre is None:
        return jnp.asarray(x)
    return jnp.append(x, intercept + centre.means @ x - centre.level)


def split(w: Array, centre: Centre | None) -> tuple[Array, Array]:
    """The inverse of `join`."""
    if centre is None:
        return w, jnp.zeros((), w.dtype)
    return w[:-1], w[-1] + (centre.level - centre.means @ w[:-1])


def intercept_is_lost(objective: Objective, centre: Centre, x: Array, value: Array) -> Array:
    """Whether the intercept has to cancel so much of `Ax` that its rounding spoils the fit."""
    loss = objective.loss
    rounding = epsilon(x) / 2 * jnp.linalg.norm(centre.means * x)
    cost = loss.max_curvature * jnp.sum(loss.weights) * rounding**2 / 2
    # A fit is exact or not by the size of the targets as they were given, and rounded.
    given = dataclasses.replace(loss, target=loss.target + centre.level)
    return cost > FLOAT32_ACCEPTABLE * dataclasses.replace(objective, loss=given).floored(value)
