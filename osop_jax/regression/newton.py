"""One proximal Newton step: a quadratic model of the loss, its solution, and a line search.

A model is stored as a Gram matrix, of all columns if they are few and else of a working set of
fixed capacity. If the support outgrows that, the model is applied through products with `A`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.control import when
from osop_jax.backend.cpu.reductions import sum_of
from osop_jax.backend.cpu.small_dense import diagonal_of
from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.composite.scaled_lbfgs import OSLBFGS
from osop_jax.core import Budget
from osop_jax.core.arrays import divide, epsilon
from osop_jax.core.hints import fallback
from osop_jax.functions.smooth import LeastSquares
from osop_jax.linalg.gram import gram
from osop_jax.linalg.padded import pick
from osop_jax.regression import pivots, working_set
from osop_jax.regression.model import Effort, GramModel, ProductModel, Step, solve_model
from osop_jax.regression.objective import Fit, Objective

# A model that takes longer is better replaced by a fresh one, after a check of the gap.
_MAX_MODEL_ITERATIONS = 1000
# The share of its residual that is left in a model known to be provisional.
_ROUGH = 0.03
# A forcing term in proportion to the residual keeps Newton's convergence quadratic.
_FORCING = 1 / 30
# An iteration by products costs about as much as a new model, so such a model is solved less far.
_PRODUCT_SLACK = 3

# A step grows by this factor at a time, until it passes this length.
_STRETCH, _LONGEST_STEP = 1.3, 3
# Below this residual the model is good, and so is the unit step.
_FAR = 1e-2
# Armijo's usual share of the promised decrease.
_SUFFICIENT_DECREASE = 1e-4
# Forty halvings. A direction that still gains nothing is mere rounding.
_SHORTEST_STEP = 1e-12


@pytree
class Solvers:
    """What solves a model: `pivots` first if they are wanted, and `method` for what they leave."""

    method: OSLBFGS
    pivots: bool = static()


@dataclasses.dataclass(frozen=True)
class Expansion:
    """The objective's model at `fit`, and the ways to solve it. Each gives a `Step`.

    Attributes:
        learned: What the preconditioner has learned for each feature.
        budget: Its budget is the iterations left.
        rough: Whether the objective is provisional, so that a rough solution will do.
    """

    solvers: Solvers
    learned: Any
    objective: Objective
    fit: Fit
    budget: Budget
    rough: Array | bool

    @property
    def is_exact(self) -> bool:
        return isinstance(self.objective.loss, LeastSquares)

    def weights(self) -> Array:
        """Each sample's curvature. The floor keeps a saturated loss from giving endless steps."""
        loss, z = self.objective.loss, self.fit.z
        return loss.weights * jnp.maximum(loss.curvature(z), epsilon(z) ** 0.75)

    def by_products(self, squares: Array) -> Step:
        """Solve for all features, storing no matrix. `squares` are the columns' squared norms."""
        A, l2 = self.objective.loss.A, self.objective.l2
        weights = self.weights()
        diagonal = squares if self.is_exact else A.column_squares(weights)
        scale = divide(1, jnp.sqrt(diagonal + l2))
        model = ProductModel(scale * self.fit.gradient, A, weights, l2, scale)
        effort = self._effort(self.rough, _PRODUCT_SLACK)
        return self._iterate(model, None, self.fit.w, scale, effort)

    def by_gram(self, hessian: Array, indices: Array | None = None, rough: Any = False) -> Step:
        """Solve for the features at `indices`, by default all, given the loss's Hessian in them."""
        objective, fit = self.objective, self.fit
        parts = fit.gradient, fit.w, objective.tau, fit.unit
        model = pivots.Model(hessian, *(pick(part, indices) for part in parts))
        if objective.has_ridge:
            ridge = jnp.eye(len(hessian), dtype=hessian.dtype) * pick(objective.l2, indices)
            model = model._replace(hessian=hessian + ridge)
        effort = self._effort(self.rough | rough)
        if not self.solvers.pivots:
            return self._iterate_on_gram(model, indices, effort)

        found = pivots.solve(model, effort)
        w = working_set.put_leaves(fit.w, found.w, indices, fit.w)
        step = Step(w, self.learned, found.changes, found.changes, jnp.bool_(False))

        def go_on(done: Step) -> Step:
            left = dataclasses.replace(effort, iterations=effort.iterations - done.iterations)
            rest = model._replace(w=found.w, slope=found.slope)
            return done.then(self._iterate_on_gram(rest, indices, left))

        most_support = len(hessian) if objective.has_ridge else min(len(hessian), fit.z.size)
        if most_support > pivots.MOST_BASIC:
            return when(found.unfinished, go_on, step)
        step, deferred = fallback(self.budget, found.unfinished, go_on, step)
        return dataclasses.replace(step, deferred=jnp.asarray(deferred))

    def by_working_set(self, squares: Array) -> Step:
        """Solve for the support and the features nearest to joining it."""
        indices, count, complete = working_set.choose(self.objective, self.fit, squares)
        hessian = gram(self.objective.loss.A, self.weights(), indices, count)
        return self.by_gram(hessian, indices, rough=~complete)

    def _effort(self, rough: Array | bool, slack: float = 1) -> Effort:
        residual = self.fit.residual
        forcing = jnp.zeros_like(residual) if self.is_exact else _FORCING * jnp.clip(residual, 0, 1)
        forcing = slack * jnp.maximum(forcing, jnp.where(rough, _ROUGH, 0))
        iterations = jnp.minimum(self.budget.iterations, _MAX_MODEL_ITERATIONS)
        # The model's residual only estimates the gap, so it aims well below the tolerance.
        return Effort(forcing, self.budget.tol / 5, iterations)

    def _iterate_on_gram(self, model: pivots.Model, indices: Array | None, effort: Effort) -> Step:
        hessian = model.hessian
        if model.w.size < self.fit.w.size and working_set.always_fits(self.objective):
            hessian = working_set.without_twins(hessian, model.slope, model.w, model.tau)
        scale = divide(1, jnp.sqrt(diagonal_of(hessian)))
        scaled = GramModel(scale * model.slope, scale[:, None] * hessian * scale)
        return self._iterate(scaled, indices, model.w, scale, effort)

    def _iterate(
        self, model: GramModel, indices: Array | None, w: Array, scale: Array, effort: Effort
    ) -> Step:
        """Solve a model of the features at `indices`, and put the outcome among all features."""
        fit = self.fit
        method = self.solvers.method
        own = working_set.pick_leaves(self.learned, indices, fit.w)
        memory = dataclasses.replace(method.remember(scale), learned=own)
        tau, unit = (pick(vector, indices) for vector in (self.objective.tau, fit.unit))
        step = solve_model(method, memory, model, w, tau, unit, scale, effort)
        parts = step.w, step.memory.learned
        w, learned = working_set.put_leaves((fit.w, self.learned), parts, indices, fit.w)
        return dataclasses.replace(step, w=w, memory=learned)


class _Search(NamedTuple):
    """The next length to try, or 0 to stop; and the best length so far, with its value."""

    trial: Array
    length: Array
    value: Array


def line_search(objective: Objective, fit: Fit, w: Array) -> tuple[Array, Array, Array]:
    """A point on the ray to `w` that lowers the objective, with its predictions and its value.

    Far from the solution the logistic loss flattens along a Newton step, so longer ones are tried.
    """
    # A cold start is spared its product.
    z = when(jnp.any(w != 0), lambda _: objective.loss.A.mv(w), jnp.zeros_like(fit.z))
    if isinstance(objective.loss, LeastSquares):
        return w, z, objective.value(w, z)

    def at(t: Array) -> tuple[Array, Array]:
        """Measured from the far end, so that the unit step keeps its exact zeros."""
        return w + (1 - t) * (fit.w - w), z + (1 - t) * (fit.z - z)

    changes = fit.gradient * (w - fit.w) + objective.tau * (jnp.abs(w) - jnp.abs(fit.w))
    promised = sum_of(changes)
    far = (promised < 0) & (fit.residual > _FAR)
    # Near the solution a true decrease is smaller than the rounding of the sum.
    ceiling = fit.value * (1 + 50 * epsilon(w))

    def attempt(search: _Search) -> _Search:
        t = search.trial
        value = objective.value(*at(t))
        sufficient = value <= ceiling + _SUFFICIENT_DECREASE * t * jnp.minimum(promised, 0)
        good = sufficient & (value < search.value)
        longer = jnp.where((t >= 1) & (t < _LONGEST_STEP) & far, _STRETCH * t, 0)
        shorter = jnp.where(search.length > 0, 0, t / 2)
        return _Search(
            trial=jnp.where(good, longer, shorter),
            length=jnp.where(good, t, search.length),
            value=jnp.where(good, value, search.value),
        )

    zero = jnp.zeros_like(ceiling)
    start = _Search(trial=zero + 1, length=zero, value=zero + jnp.inf)
    found = lax.while_loop(lambda search: search.trial > _SHORTEST_STEP, attempt, start)
    return *at(found.length), found.value
