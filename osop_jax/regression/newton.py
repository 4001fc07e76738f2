"""One proximal Newton step: a quadratic model of the loss, its solution, and a line search.

A model is stored as a Gram matrix, of all columns if they are few and else of a working set of
fixed capacity. If the support outgrows that, the model is applied through products with `A`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.control import when
from osop_jax.backend.cpu.reductions import sum_of
from osop_jax.backend.cpu.small_dense import diagonal_of
from osop_jax.backend.tracing.pytree import count_entries, pytree, static
from osop_jax.composite.scaled_lbfgs import OSLBFGS
from osop_jax.core import Budget
from osop_jax.core.arrays import divide, epsilon
from osop_jax.core.hints import fallback
from osop_jax.functions.smooth import LeastSquares
from osop_jax.linalg.gram import gram
from osop_jax.linalg.vectors import pick
from osop_jax.regression import douglas_rachford, pivots, working_set
from osop_jax.regression.model import (
    GramModel,
    ProductModel,
    ScaledModel,
    Step,
    StoppingRule,
    solve_model,
)
from osop_jax.regression.objective import Fit, Objective
from osop_jax.regression.working_set import Plan

# A model that takes longer is better replaced by a fresh one, after a check of the gap.
MAX_MODEL_ITERATIONS = 1000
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
# The objective is a long sum, and exact within this many roundings.
_NOISE = 50
# Forty halvings. A direction that still gains nothing is mere rounding.
_SHORTEST_STEP = 1e-12
# The parallel form tries these all at once, longest first. Short steps are rare, so they thin out.
_LENGTHS = (
    *(_STRETCH**power for power in range(5, 0, -1)),
    *(0.5**power for power in (0, 1, 2, 3, 5, 7, 10, 14, 20, 28, 40)),
)
# A pass over so many entries takes an accelerator longer than the waits of a branch.
_WORTH_A_BRANCH = 2**26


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
        smooth = ProductModel(scale * self.fit.gradient, A, weights, l2, scale)
        model = ScaledModel(smooth, self.fit.w, self.objective.tau, self.fit.unit, scale)
        return self._iterate(model, None, self._stopping_rule(self.rough, _PRODUCT_SLACK))

    def by_gram(self, hessian: Array, indices: Array | None = None, rough: Any = False) -> Step:
        """Solve for the features at `indices`, by default all, given the loss's Hessian in them."""
        objective, fit = self.objective, self.fit
        parts = fit.gradient, fit.w, objective.tau, fit.unit
        model = pivots.Model(hessian, *(pick(part, indices) for part in parts))
        if objective.has_ridge:
            ridge = jnp.eye(len(hessian), dtype=hessian.dtype) * pick(objective.l2, indices)
            model = model._replace(hessian=hessian + ridge)
        rule = self._stopping_rule(self.rough | rough)
        if not self.solvers.pivots:
            return self._iterate(self._scaled(model), indices, rule)
        if self.solvers.plan.parallel:
            return self._unlearned(*douglas_rachford.solve(self._scaled(model), rule), indices)

        found = pivots.solve(model, rule)
        step = self._unlearned(found.w, found.changes, indices)

        def go_on(done: Step) -> Step:
            left = dataclasses.replace(rule, iterations=rule.iterations - done.iterations)
            rest = model._replace(w=found.w, slope=found.slope)
            return done.then(self._iterate(self._scaled(rest), indices, left))

        most_support = len(hessian) if objective.has_ridge else min(len(hessian), fit.z.size)
        if most_support > pivots.MOST_BASIC:
            return when(found.unfinished, go_on, step)
        step, deferred = fallback(self.budget, found.unfinished, go_on, step)
        return dataclasses.replace(step, deferred=jnp.asarray(deferred))

    def by_working_set(self, squares: Array) -> Step:
        """Solve for the support and the features nearest to joining it."""
        plan = self.solvers.plan
        indices, count, complete = working_set.choose(plan, self.objective, self.fit, squares)
        hessian = gram(self.objective.loss.A, self.weights(), indices, count)
        return self.by_gram(hessian, indices, rough=~complete)

    def _stopping_rule(self, rough: Array | bool, slack: float = 1) -> StoppingRule:
        residual = self.fit.residual
        forcing = jnp.zeros_like(residual) if self.is_exact else _FORCING * jnp.clip(residual, 0, 1)
        forcing = slack * jnp.maximum(forcing, jnp.where(rough, _ROUGH, 0))
        iterations = jnp.minimum(self.budget.iterations, MAX_MODEL_ITERATIONS)
        # The model's residual only estimates the gap, so it aims well below the tolerance.
        return StoppingRule(forcing, self.budget.tol / 5, iterations)

    def _scaled(self, model: pivots.Model) -> ScaledModel:
        hessian = model.hessian
        if model.w.size < self.fit.w.size and self.solvers.plan.always_fits:
            hessian = working_set.without_repeats(hessian, model.slope, model.w, model.tau)
        scale = divide(1, jnp.sqrt(diagonal_of(hessian)))
        smooth = GramModel(scale * model.slope, scale[:, None] * hessian * scale)
        return ScaledModel(smooth, model.w, model.tau, model.unit, scale)

    def _unlearned(self, w: Array, iterations: Array, indices: Array | None) -> Step:
        """The step to `w` in the features at `indices`, by a solver that keeps no memory."""
        w = working_set.put_leaves(self.fit.w, w, indices, self.fit.w)
        return Step(w, self.learned, iterations, iterations, jnp.bool_(False))

    def _iterate(self, model: ScaledModel, indices: Array | None, rule: StoppingRule) -> Step:
        """Solve a model of the features at `indices`, and put the outcome among all features."""
        fit = self.fit
        method = self.solvers.method
        own = working_set.pick_leaves(self.learned, indices, fit.w)
        memory = dataclasses.replace(method.remember(model.scale), learned=own)
        step = solve_model(method, memory, model, rule)
        parts = step.w, step.memory.learned
        w, learned = working_set.put_leaves((fit.w, self.learned), parts, indices, fit.w)
        return dataclasses.replace(step, w=w, memory=learned)


def line_search(
    objective: Objective, fit: Fit, w: Array, parallel: bool
) -> tuple[Array, Array, Array]:
    """A point on the ray to `w` that lowers the objective, with its predictions and its value.

    Far from the solution the logistic loss flattens along a Newton step, so longer ones are tried.
    """
    A = objective.loss.A
    if parallel and count_entries(A) < _WORTH_A_BRANCH:
        z = A.apply(w)
    else:  # A cold start is spared its product.
        z = when(jnp.any(w != 0), lambda _: A.apply(w), jnp.zeros_like(fit.z))
    if isinstance(objective.loss, LeastSquares):
        return w, z, objective.value(w, z)

    def at(t: Array) -> tuple[Array, Array]:
        """Measured from the far end, so that the unit step keeps its exact zeros."""
        return w + (1 - t) * (fit.w - w), z + (1 - t) * (fit.z - z)

    changes = fit.gradient * (w - fit.w) + objective.tau * (jnp.abs(w) - jnp.abs(fit.w))
    promised = sum_of(changes)
    far = (promised < 0) & (fit.residual > _FAR)
    # Near the solution a true decrease is smaller than the rounding of the sum.
    ceiling = fit.value * (1 + _NOISE * epsilon(w))

    def attempt(t: Array) -> tuple[Array, Array]:
        value = objective.value(*at(t))
        return value, value <= ceiling + _SUFFICIENT_DECREASE * t * jnp.minimum(promised, 0)

    search = _search_at_once if parallel else _search_in_turn
    length, value = search(attempt, far, ceiling.dtype)
    return *at(length), value


_Attempt = Callable[[Array], tuple[Array, Array]]
"""The objective after a step of some length, and whether it has fallen enough."""


def _search_at_once(attempt: _Attempt, far: Array, dtype: Any) -> tuple[Array, Array]:
    """The longest sufficient step up to 1, unless a longer one clearly gains; and its value."""
    lengths = jnp.array(_LENGTHS, dtype)
    values, sufficient = jax.vmap(attempt)(lengths)
    plain = jnp.argmax(sufficient & (lengths <= 1))
    # Near the solution the values differ by rounding alone, so the least is no guide.
    gains = sufficient & (lengths > 1) & (values < values[plain] * (1 - _NOISE * epsilon(values)))
    best = jnp.where(far & jnp.any(gains), jnp.argmin(jnp.where(gains, values, jnp.inf)), plain)
    found = sufficient[best]
    return jnp.where(found, lengths[best], 0), jnp.where(found, values[best], jnp.inf)


class _Search(NamedTuple):
    """The next length to try, or 0 to stop; and the best length so far, with its value."""

    trial: Array
    length: Array
    value: Array


def _search_in_turn(attempt: _Attempt, far: Array, dtype: Any) -> tuple[Array, Array]:
    """From the unit step, stretch while that gains, or else halve until a step is sufficient."""

    def try_next(search: _Search) -> _Search:
        t = search.trial
        value, sufficient = attempt(t)
        good = sufficient & (value < search.value)
        longer = jnp.where((t >= 1) & (t < _LONGEST_STEP) & far, _STRETCH * t, 0)
        shorter = jnp.where(search.length > 0, 0, t / 2)
        return _Search(
            trial=jnp.where(good, longer, shorter),
            length=jnp.where(good, t, search.length),
            value=jnp.where(good, value, search.value),
        )

    zero = jnp.zeros((), dtype)
    start = _Search(trial=zero + 1, length=zero, value=zero + jnp.inf)
    found = lax.while_loop(lambda search: search.trial > _SHORTEST_STEP, try_next, start)
    return found.length, found.value
