"""One proximal Newton step: a quadratic model of the loss, its solution, and a line search.

A model is stored as a Gram matrix, of all columns if they are few and else of a working set of
fixed capacity. If the support outgrows that, the model is applied through products with `A`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.control import when
from osop_jax.backend.cpu.small_dense import diagonal_of, shared_product
from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.composite.scaled_lbfgs import OSLBFGS
from osop_jax.core import Budget
from osop_jax.core.arrays import divide, epsilon, max_abs
from osop_jax.core.hints import fallback
from osop_jax.linalg.vectors import pick
from osop_jax.regression import douglas_rachford, pivots, working_set
from osop_jax.regression.blocks import Grouped
from osop_jax.regression.model import (
    GramModel,
    ProductModel,
    ScaledModel,
    Step,
    StoppingRule,
    solve_model,
)
from osop_jax.regression.objective import Fit, Objective
from osop_jax.regression.outputs import Curvature, repeated
from osop_jax.regression.working_set import Plan

# A model that takes longer is better replaced by a fresh one, after a check of the gap.
MAX_MODEL_ITERATIONS = 1000
# The share of its residual that is left in a model known to be provisional.
_ROUGH = 0.03
# A forcing term in proportion to the residual keeps Newton's convergence quadratic.
_FORCING = 1 / 30
# An iteration by products costs about as much as a new model, so such a model is solved less far.
_PRODUCT_SLACK = 3
# Each reweighting gains a steady share of a digit. After so many, the working set is renewed.
_MOST_REWEIGHTINGS = 50
# With more outputs than this, a long memory of secants costs several times their shared product.
_FEW_OUTPUTS, _SHORT_MEMORY = 3, 5


@pytree
class Solvers:
    """What solves a model.

    Attributes:
        method: It takes every model that is not stored, and what the pivots leave.
        pivots: Whether a stored model goes to the pivots, or in parallel form to Douglas-Rachford.
    """

    method: OSLBFGS
    pivots: bool = static()
    plan: Plan = static()


class Move(NamedTuple):
    """A step after its line search, with the predictions and the objective at its end."""

    step: Step
    predictions: Array
    value: Array


class _Reweighting(NamedTuple):
    """The steps so far, and the model's slope at their end."""

    done: Step
    slope: Array
    rounds_left: Array


@dataclasses.dataclass(frozen=True)
class Expansion:
    """The objective's model at `fit`, and the ways to solve it. Each gives a `Step`.

    Attributes:
        learned: What the preconditioner has learned for each feature.
        budget: The tolerance, and the iterations left.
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
        return self.objective.loss.is_quadratic

    def curvature(self) -> Curvature:
        """The loss's. The floor keeps a saturated loss from giving endless steps."""
        return Curvature.of(self.objective.loss, self.fit.z, epsilon(self.fit.z) ** 0.75)

    def by_products(self, squares: Array) -> Step:
        """Solve for all features, storing no matrix. `squares` are the columns' squared norms."""
        objective, fit = self.objective, self.fit
        A, l2 = objective.loss.A, objective.l2
        curvature = self.curvature()
        diagonal = squares if self.is_exact else curvature.column_squares(A)
        scale = divide(1, jnp.sqrt(diagonal + l2))
        smooth = ProductModel(scale * fit.gradient, A, curvature, l2, scale)
        model = ScaledModel(smooth, fit.w, objective.tau, fit.unit, scale, objective.blocks)
        rough = self.rough | (objective.concave is not None)
        return self._iterate(model, None, self._stopping_rule(rough, _PRODUCT_SLACK))

    def by_gram(self, hessian: Array, indices: Array | None = None, rough: Any = False) -> Step:
        """Solve for the features at `indices`, by default all, given the loss's Hessian in them."""
        objective, fit = self.objective, self.fit
        parts = fit.gradient, fit.w, objective.tau, fit.unit
        model = pivots.Model(hessian, *(pick(part, indices) for part in parts))
        if objective.has_ridge:
            l2 = pick(objective.l2, indices)[:: model.w.size // len(hessian)]
            model = model._replace(hessian=hessian + jnp.eye(len(hessian), dtype=l2.dtype) * l2)
        rule = self._stopping_rule(self.rough | rough)
        if objective.concave is not None and self.is_exact:
            return self._reweighted(model, indices, rule)
        return self._solve_stored(model, indices, rule)

    def by_working_set(self, squares: Array) -> Step:
        """Solve for the support and the features nearest to joining it."""

        def within(plan: Plan) -> Step:
            indices, count, complete = working_set.choose(plan, self.objective, self.fit, squares)
            hessian = self.curvature().gram(self.objective.loss.A, indices, count)
            return self.by_gram(hessian, indices, rough=~complete)

        wide = self.solvers.plan
        narrow = wide.narrowed(self.objective)
        if narrow is None:
            return within(wide)
        fits = working_set.support_fits(narrow, self.objective, self.fit)
        step = when(fits, lambda _: within(narrow), Step.none(self.fit.w, self.learned))
        return when(~fits, lambda _: within(wide), step)

    def _solve_stored(self, model: pivots.Model, indices: Array | None, rule: StoppingRule) -> Step:
        objective = self.objective
        if not self.solvers.pivots or isinstance(objective.blocks, Grouped):
            return self._iterate(self._scaled(model, indices), indices, rule)
        if self.solvers.plan.parallel:
            solved = douglas_rachford.solve(self._scaled(model, indices), rule)
            return self._unlearned(*solved, indices)

        found = pivots.solve(model, rule)
        step = self._unlearned(found.w, found.changes, indices)

        def go_on(done: Step) -> Step:
            left = dataclasses.replace(rule, iterations=rule.iterations - done.iterations)
            rest = model._replace(w=found.w, slope=found.slope)
            return done.then(self._iterate(self._scaled(rest, indices), indices, left))

        size = model.w.size
        most_support = size if objective.has_ridge else min(size, self.fit.z.size)
        if most_support > pivots.MOST_BASIC:
            return when(found.unfinished, go_on, step)
        step, deferred = fallback(self.budget, found.unfinished, go_on, step)
        return dataclasses.replace(step, deferred=jnp.asarray(deferred))

    def _reweighted(self, model: pivots.Model, indices: Array | None, rule: StoppingRule) -> Step:
        """Solve an exact model again and again, with a concave penalty's slopes at each result."""
        concave = working_set.pick_leaves(self.objective.concave, indices, self.fit.w)
        blocks = self.objective.blocks.among(indices)

        def error_of(w: Array, slope: Array) -> Array:
            errors = blocks.least_subgradient(w, slope, concave.slopes(blocks.norms(w)))
            return max_abs(divide(errors, model.unit))

        def reweight(old: _Reweighting) -> _Reweighting:
            w = pick(old.done.w, indices)
            tangent = model._replace(w=w, slope=old.slope, tau=concave.slopes(blocks.norms(w)))
            left = dataclasses.replace(rule, iterations=rule.iterations - old.done.iterations)
            done = old.done.then(self._solve_stored(tangent, indices, left))
            w = pick(done.w, indices)
            slope = model.slope + shared_product(model.hessian, w - model.w)
            may_go_on = (done.iterations < rule.iterations) & ~done.deferred
            again = may_go_on & (error_of(w, slope) > target)
            return _Reweighting(done, slope, jnp.where(again, old.rounds_left - 1, 0))

        target = rule.target(error_of(model.w, model.slope))
        no_step = Step.none(self.fit.w, self.learned)
        start = _Reweighting(no_step, model.slope, jnp.int32(_MOST_REWEIGHTINGS))
        return lax.while_loop(lambda state: state.rounds_left > 0, reweight, start).done

    def _stopping_rule(self, rough: Array | bool, slack: float = 1) -> StoppingRule:
        residual = self.fit.residual
        forcing = jnp.zeros_like(residual) if self.is_exact else _FORCING * jnp.clip(residual, 0, 1)
        forcing = slack * jnp.maximum(forcing, jnp.where(rough, _ROUGH, 0))
        iterations = jnp.minimum(self.budget.iterations, MAX_MODEL_ITERATIONS)
        # The model's residual only estimates the gap, so it aims well below the tolerance.
        return StoppingRule(forcing, self.budget.tol / 5, iterations)

    def _scaled(self, model: pivots.Model, indices: Array | None) -> ScaledModel:
        hessian = model.hessian
        if model.w.size < self.fit.w.size and self.solvers.plan.always_fits:
            hessian = working_set.without_repeats(hessian, model.slope, model.w, model.tau)
        scale = divide(1, jnp.sqrt(diagonal_of(hessian)))
        hessian = scale[:, None] * hessian * scale
        scale = repeated(scale, model.w.size // len(hessian))
        smooth = GramModel(scale * model.slope, hessian)
        blocks = self.objective.blocks.among(indices)
        return ScaledModel(smooth, model.w, model.tau, model.unit, scale, blocks)

    def _unlearned(self, w: Array, iterations: Array, indices: Array | None) -> Step:
        """The step to `w` in the features at `indices`, by a solver that keeps no memory."""
        w = working_set.put_leaves(self.fit.w, w, indices, self.fit.w)
        return Step(w, self.learned, iterations, iterations, jnp.bool_(False))

    def _iterate(self, model: ScaledModel, indices: Array | None, rule: StoppingRule) -> Step:
        """Solve a model of the features at `indices`, and put the outcome among all features."""
        fit = self.fit
        method = self.solvers.method
        if model.blocks.width > _FEW_OUTPUTS:
            method = dataclasses.replace(method, memory=min(method.memory, _SHORT_MEMORY))
        own = working_set.pick_leaves(self.learned, indices, fit.w)
        memory = dataclasses.replace(method.remember(model.scale), learned=own)
        step = solve_model(method, memory, model, rule)
        parts = step.w, step.memory.learned
        w, learned = working_set.put_leaves((fit.w, self.learned), parts, indices, fit.w)
        return dataclasses.replace(step, w=w, memory=learned)
