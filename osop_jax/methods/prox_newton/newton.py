"""The tuned path: proximal Newton steps, whose models the default method solves.

A model is stored as a Gram matrix, of all columns if they are few and else of a working set of
fixed capacity. If the support outgrows that, the model is applied through products with `A`.
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.branches import when
from osop_jax.core.arrays import divide, epsilon
from osop_jax.functions.smooth import LeastSquares
from osop_jax.linalg.gram import Columns, gram
from osop_jax.methods.prox_newton import working_set
from osop_jax.methods.prox_newton.model import Effort, GramModel, ProductModel, Step, solve_model
from osop_jax.methods.prox_newton.working_set import pick
from osop_jax.methods.scaled_lbfgs import OSLBFGS
from osop_jax.problems.regression.objective import Fit, Objective

_MAX_MODEL_ITERATIONS = 1000
_ROUGH = 0.03  # The share of its residual that is left in a model known to be provisional.
_STRETCH, _LONGEST_STEP, _FAR = 1.3, 3, 1e-2


def newton_step(
    method: OSLBFGS,
    learned: Any,
    objective: Objective,
    fit: Fit,
    squares: Array,
    whole_gram: Array | None,
    tol: Array,
    budget: Array,
    rough: Array | bool,
) -> Step:
    """Solve the model at `fit`. The step's `memory` is what has been learned for each feature."""
    loss, (m, n) = objective.loss, objective.loss.A.shape
    size, exact = working_set.capacity(loss.A), isinstance(loss, LeastSquares)
    weights = loss.weights * jnp.maximum(loss.curvature(fit.z), epsilon(fit.z) ** 0.75)
    forcing = jnp.zeros_like(tol) if exact else jnp.clip(fit.residual, 0, 1) / 30
    forcing = jnp.maximum(forcing, jnp.where(rough, _ROUGH, 0))
    effort = Effort(forcing, tol / 5, jnp.minimum(budget, _MAX_MODEL_ITERATIONS))
    solve = functools.partial(_solve_on, method, learned, objective, fit)

    def by_products(_: Any = None) -> Step:
        diagonal = squares if exact else loss.A.column_squares(weights)
        scale = divide(1, jnp.sqrt(diagonal + objective.l2))
        model = ProductModel(scale * fit.gradient, loss.A, weights, objective.l2, scale)
        return solve(None, model, scale, dataclasses.replace(effort, reduction=3 * forcing))

    def by_gram(indices: Array | None, hessian: Array, effort: Effort) -> Step:
        if objective.has_ridge:
            hessian = hessian + jnp.diag(pick(objective.l2, indices))
        scale = divide(1, jnp.sqrt(jnp.diag(hessian)))
        model = GramModel(scale * pick(fit.gradient, indices), scale[:, None] * hessian * scale)
        return solve(indices, model, scale, effort)

    def by_working_set(_: Any = None) -> Step:
        indices, count, complete = working_set.choose(objective, fit, squares)
        reduction = jnp.maximum(forcing, jnp.where(complete, 0, _ROUGH))
        hessian = gram(loss.A, weights, indices, count)
        if size < n and working_set.always_fits(objective):
            hessian = working_set.without_twins(hessian, objective, fit, indices)
        return by_gram(indices, hessian, dataclasses.replace(effort, reduction=reduction))

    if whole_gram is not None:
        return by_gram(None, whole_gram, effort)
    if isinstance(loss.A, Columns):
        return by_gram(None, loss.A.gram(weights), effort)
    if size == n and (n <= 32 or m * n * n <= 2**22):
        return by_gram(None, gram(loss.A, weights), effort)
    if size == 0 or working_set.is_taken_out(objective):
        return by_products()
    if working_set.always_fits(objective):
        return by_working_set()
    fits = working_set.support_fits(objective, fit)
    idle = Step(fit.w, learned, jnp.int32(0), jnp.int32(0))
    return when(~fits, by_products, when(fits, by_working_set, idle))


def _solve_on(
    method: OSLBFGS,
    learned: Any,
    objective: Objective,
    fit: Fit,
    indices: Array | None,
    model: GramModel,
    scale: Array,
    effort: Effort,
) -> Step:
    """Solve a model of the features at `indices`, and put the outcome back among all features."""
    own = working_set.pick_leaves(learned, indices, fit.w)
    memory = dataclasses.replace(method.remember(scale), learned=own)
    w, tau, unit = (pick(vector, indices) for vector in (fit.w, objective.tau, fit.unit))
    step = solve_model(method, memory, model, w, tau, unit, scale, effort)
    w, learned = working_set.put_leaves(
        (fit.w, learned), (step.w, step.memory.learned), indices, fit.w
    )
    return dataclasses.replace(step, w=w, memory=learned)


def line_search(objective: Objective, fit: Fit, w: Array) -> tuple[Array, Array, Array]:
    """A point on the ray to `w` that lowers the objective, with its predictions and its value.

    Far from the solution the logistic loss flattens along a Newton step, so longer ones are tried.
    """
    z = when(jnp.any(w != 0), lambda _: objective.loss.A.mv(w), jnp.zeros_like(fit.z))
    if isinstance(objective.loss, LeastSquares):
        return w, z, objective.value(w, z)

    def at(t: Array) -> tuple[Array, Array]:
        return w + (1 - t) * (fit.w - w), z + (1 - t) * (fit.z - z)

    promised = fit.gradient @ (w - fit.w) + objective.tau @ (jnp.abs(w) - jnp.abs(fit.w))
    ceiling, far = fit.value * (1 + 50 * epsilon(w)), (promised < 0) & (fit.residual > _FAR)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        t, best, least = carry
        value = objective.value(*at(t))
        good = (value <= ceiling + 1e-4 * t * jnp.minimum(promised, 0)) & (value < least)
        further = jnp.where((t >= 1) & (t < _LONGEST_STEP) & far, _STRETCH * t, 0)
        t_next = jnp.where(good, further, jnp.where(best > 0, 0, t / 2))
        return t_next, jnp.where(good, t, best), jnp.where(good, value, least)

    start = jnp.ones_like(ceiling), jnp.zeros_like(ceiling), jnp.full_like(ceiling, jnp.inf)
    _, t, value = lax.while_loop(lambda carry: carry[0] > 1e-12, attempt, start)
    return *at(t), value
