"""A penalised regression, the duality gap that certifies a solution of it, and its intercept."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.cpu.reductions import sum_of
from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.core.arrays import divide, epsilon, max_abs
from osop_jax.functions.base import Function
from osop_jax.functions.concave import Concave
from osop_jax.functions.entrywise import ElasticNet
from osop_jax.functions.linear_loss import RegressionLoss
from osop_jax.functions.quadratics import scale_rows
from osop_jax.linalg import Matrix
from osop_jax.linalg.gram import WithIntercept, anchored, anchors
from osop_jax.regression.blocks import Blocks, Grouped, GroupPenalty, Singles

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
        penalised: Which coefficients have a penalty that rounding does not hide.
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
    """`loss(w) + Σ tau‖block of w‖ + Σⱼ l2ⱼwⱼ²/2`, with the loss measured from its least value.

    An intercept is the last row of `w`.

    Attributes:
        concave: What takes the place of `tau` times a norm, if anything. Then `tau` holds its
            slopes: at zero, or at the point that `tangent_at` was given.
    """

    loss: RegressionLoss
    tau: Array
    l2: Array
    has_ridge: bool = static()
    blocks: Blocks = Singles()
    concave: Concave | None = None

    @property
    def is_piecewise_linear(self) -> bool:
        """Whether the penalty is, apart from the ridge."""
        return isinstance(self.blocks, Singles) and self.concave is None

    def value(self, w: Array, z: Array) -> Array:
        return self.total(self.loss.excess(z)) + self.penalty(w)

    def total(self, terms: Array) -> Array:
        """The weighted sum of a term for each prediction."""
        return sum_of(self.loss.weights * terms)

    def floored(self, value: Array) -> Array:
        """What an error in the objective is compared with: its value, unless the fit is exact."""
        first = self.loss.weights @ self.loss.excess(jnp.zeros_like(self.loss.target))
        return jnp.maximum(value, EXACT_FIT**2 * first)

    def penalty(self, w: Array) -> Array:
        if self.concave is None:
            terms = self.tau * self.blocks.lengths(w)
        else:  # A block's squared directions add up to 1.
            terms = self.concave.terms(self.blocks.norms(w)) * self.blocks.directions(w) ** 2
        return sum_of(terms + self.l2 / 2 * jnp.square(w))

    def convex_penalty(self) -> Function:
        """The penalty with the slopes `tau`, for a method for `f + g`."""
        if isinstance(self.blocks, Grouped):
            return GroupPenalty(self.blocks, self.tau, jnp.zeros_like(self.tau), l2=self.l2)
        return ElasticNet(self.tau, self.l2)

    def tangent_at(self, w: Array) -> Self:
        """With the slopes of a concave penalty at `w`. Its tangent lies above it, so a step that
        lowers the objective with those fixed slopes lowers the true one."""
        if self.concave is None:
            return self
        return dataclasses.replace(self, tau=self.concave.slopes(self.blocks.norms(w)))

    def with_tau(self, tau: Array) -> Self:
        """With other slopes at zero."""
        concave = self.concave and dataclasses.replace(self.concave, tau=tau)
        return dataclasses.replace(self, tau=tau, concave=concave)

    def gradient(self, w: Array, z: Array) -> Array:
        return self.loss.A.apply_transpose(self.loss.weights * self.loss.slope(z)) + self.l2 * w

    def pull(self, w: Array, sign: Array) -> Array:
        """The gradient of the penalty, less its ridge, on a support whose directions are `sign`."""
        directions = self.blocks.turned(w, sign)
        if self.concave is None:
            return self.tau * directions
        return self.concave.slopes(self.blocks.sums(directions * w)) * directions

    def examine(self, w: Array, z: Array, value: Array, squares: Array) -> Fit:
        """Measure how far `w` is from optimal. `squares` are the columns' squared norms.

        The dual point is the loss's slope, shrunk until it is feasible, with the ridge read as
        extra rows. The gap is summed from non-negative terms, so nothing large cancels.
        Unpenalised coefficients have no feasible dual point short of the solution: they are held
        fixed in the gap, and judged by the cosine between their column and the slope. So are
        those whose `tau` is lost in the gradient's rounding, and all their penalty joins the gap.
        A concave penalty has no gap, so there each least subgradient is judged as a cosine is.
        """
        blocks, tau = self.blocks, self.tau
        gradient = self.gradient(w, z)
        ridge = sum_of(self.l2 * jnp.square(w)) if self.has_ridge else 0
        # The squared norm of the slopes, and the level below which the fit counts as exact.
        now = self.total(self.loss.slope(z) ** 2) + ridge
        least = EXACT_FIT**2 * self.total(self.loss.slope(jnp.zeros_like(z)) ** 2)
        size = jnp.sqrt(squares + self.l2) * jnp.sqrt(jnp.maximum(now, least))
        # Among exact fits it is the penalty that chooses, however small it is.
        penalised = tau > jnp.where(now > least, epsilon(w) ** 0.8 * blocks.norms(size), 0)
        if self.concave is not None:
            errors = blocks.least_subgradient(w, gradient, self.tangent_at(w).tau)
            return Fit(w, z, value, gradient, size, max_abs(divide(errors, size)), penalised)

        unit = jnp.where(penalised, tau, size)
        steepness = blocks.norms(gradient)
        share = 1 / jnp.max(jnp.where(penalised, divide(steepness, unit), 0), initial=1)
        gap = self._loss_gap(z, share) + (1 - share) ** 2 * ridge / 2
        # The excess over `tau` is a surcharge. Without it, a coefficient that falls short of its
        # optimum would show only at second order, and pass with half the digits.
        lengths = blocks.lengths(w)
        slack = (tau + jnp.maximum(steepness - tau, 0)) * lengths
        gap += sum_of(jnp.where(penalised, share * gradient * w + slack, tau * lengths))
        cosine = jnp.max(jnp.where(penalised, 0, divide(jnp.abs(gradient), unit)), initial=0)
        return Fit(w, z, value, gradient, unit, jnp.maximum(divide(gap, value), cosine), penalised)

    def _loss_gap(self, z: Array, share: Array) -> Array:
        if self.loss.is_quadratic:  # This sum is the value's too, and so is formed once.
            return (1 - share) ** 2 * self.total(self.loss.excess(z))
        return self.total(self.loss.gap(z, share))


@pytree
class Centre:
    """What is taken out of the data, so that an intercept can be fitted as the last coefficient.

    Attributes:
        level: The part of the intercept that the targets show at once. Predictions of its size
            would round the misfits away.
        shift: The part of the columns' means that is taken out after each product.
        anchor: The part that is taken out of the entries, if any is.
        anchored: The matrix less `anchor`, if it is kept.
    """

    level: Array
    shift: Array
    anchor: Array | None = None
    anchored: Matrix | None = None

    @classmethod
    def of(cls, A: Matrix, level: Array, weights: Array, anchor_columns: bool) -> Self:
        weights = weights.astype(A.dtype)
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
    """The coefficients, and then as a last row any intercept of the centred data."""
    if centre is None:
        return jnp.asarray(x)
    return jnp.concatenate([x, (intercept + centre.means @ x - centre.level)[None]])


def split(w: Array, centre: Centre | None) -> tuple[Array, Array]:
    """The inverse of `join`."""
    if centre is None:
        return w, jnp.zeros(w.shape[1:], w.dtype)
    return w[:-1], w[-1] + (centre.level - centre.means @ w[:-1])


def intercept_is_lost(given: Objective, centre: Centre, x: Array, value: Array) -> Array:
    """Whether the intercept has to cancel so much of `Ax` that its rounding spoils the fit.

    A fit is exact or not by the size of the targets as they were `given`, and rounded.
    """
    loss = given.loss
    rounding = epsilon(x) / 2 * jnp.linalg.norm(scale_rows(centre.means, x))
    cost = loss.typical_curvature * jnp.sum(loss.weights) * rounding**2 / 2
    least = loss.least()
    return cost > FLOAT32_ACCEPTABLE * given.floored(value if least is None else value - least)
