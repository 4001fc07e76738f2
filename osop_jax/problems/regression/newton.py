"""The tuned path: proximal Newton steps, whose models the default method solves.

A model is stored as a Gram matrix, of all columns if they are few and else of a working set of
fixed capacity. If the support outgrows that, the model is applied through products with `A`.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax._arrays import divide, epsilon
from osop_jax._pytree import when
from osop_jax.functions.smooth import LeastSquares
from osop_jax.linalg import Dense, Operator, Sparse
from osop_jax.linalg.gram import WithIntercept, gram, width_for
from osop_jax.linalg.scalar_loops import suits_pairs
from osop_jax.methods.scaled_lbfgs import OSLBFGS
from osop_jax.problems.regression.model import Effort, GramModel, ProductModel, Step, solve_model
from osop_jax.problems.regression.objective import Fit, Objective

MAX_WORKING_SET = 512
_ALWAYS_AFFORDABLE = 128
_LEAST_GROWTH = 24
_MAX_MODEL_ITERATIONS = 1000
_STRETCH, _LONGEST_STEP, _FAR = 1.3, 3, 1e-2


def capacity(A: Operator) -> int:
    """The size of the working set: its Gram matrix costs no more than some 30 pairs of products,
    and takes no more than a quarter of the room of `A`."""
    (m, n), stored = A.shape, _stored(A)
    if _gram_is_cheap(A):
        return n
    if isinstance(stored, Dense):
        entries, by_time = m * n, 600 * n
    elif isinstance(stored, Sparse):
        entries, by_time = stored.values.size, 3000 * stored.values.size // m
    else:
        return n if n <= 32 else 0
    affordable = min(
        max(math.isqrt(entries // 4), _ALWAYS_AFFORDABLE), max(math.isqrt(by_time), 32)
    )
    return min(n, affordable, MAX_WORKING_SET, _ample(m))


def _stored(A: Operator) -> Operator:
    return A.A if isinstance(A, WithIntercept) else A


def _gram_is_cheap(A: Operator) -> bool:
    """Whether `A` is tall and so sparse that all columns cost little more than the fullest few."""
    (m, n), stored = A.shape, _stored(A)
    return isinstance(stored, Sparse) and n <= min(m, MAX_WORKING_SET) and suits_pairs(stored, n)


def _ample(rows: int) -> int:
    """Without a ridge, some solution has no more non-zeros than there are rows."""
    return max(3 * rows // 2 + 8, 32)


def always_fits(objective: Objective) -> bool:
    """Whether the working set is enough, whatever the penalty. Then nothing else is compiled."""
    (m, n), size = objective.loss.A.shape, capacity(objective.loss.A)
    return size == n or (size == _ample(m) and not objective.has_ridge)


def fixed_gram(objective: Objective) -> Array | None:
    """The whole Hessian, if it never changes and is cheap. A batch or a path then shares it."""
    A = objective.loss.A
    cheap = A.shape[1] <= min(capacity(A), _ALWAYS_AFFORDABLE) or _gram_is_cheap(A)
    if isinstance(objective.loss, LeastSquares) and cheap:
        return gram(A, objective.loss.weights)
    return None


def newton_step(
    method: OSLBFGS,
    learned: Any,
    objective: Objective,
    fit: Fit,
    squares: Array,
    whole_gram: Array | None,
    tol: Array,
    budget: Array,
) -> Step:
    """Solve the model at `fit`. The step's `memory` is what has been learned for each feature."""
    loss, (m, n) = objective.loss, objective.loss.A.shape
    size, exact = capacity(loss.A), isinstance(loss, LeastSquares)
    weights = loss.weights * jnp.maximum(loss.curvature(fit.z), epsilon(fit.z) ** 0.75)
    forcing = jnp.zeros_like(tol) if exact else jnp.clip(fit.residual, 0, 1) / 30
    effort = Effort(forcing, tol / 5, jnp.minimum(budget, _MAX_MODEL_ITERATIONS))
    solve = functools.partial(_solve_on, method, learned, objective, fit)

    def by_products(_: Any = None) -> Step:
        diagonal = squares if exact else loss.A.column_squares(weights)
        scale = divide(1, jnp.sqrt(diagonal + objective.l2))
        model = ProductModel(scale * fit.gradient, loss.A, weights, objective.l2, scale)
        return solve(None, model, scale, dataclasses.replace(effort, reduction=3 * forcing))

    def by_gram(indices: Array | None, hessian: Array, effort: Effort) -> Step:
        if objective.has_ridge:
            hessian = hessian + jnp.diag(_pick(objective.l2, indices))
        scale = divide(1, jnp.sqrt(jnp.diag(hessian)))
        model = GramModel(scale * _pick(fit.gradient, indices), scale[:, None] * hessian * scale)
        return solve(indices, model, scale, effort)

    def by_working_set(_: Any = None) -> Step:
        indices, count, complete = _working_set(objective, fit, squares, size)
        reduction = jnp.maximum(forcing, jnp.where(complete, 0, 0.03))
        hessian = gram(loss.A, weights, indices, count)
        return by_gram(indices, hessian, dataclasses.replace(effort, reduction=reduction))

    if whole_gram is not None:
        return by_gram(None, whole_gram, effort)
    if size == n and (n <= 32 or m * n * n <= 2**22):
        return by_gram(None, gram(loss.A, weights), effort)
    if size == 0:
        return by_products()
    if always_fits(objective):
        return by_working_set()
    fits = _leaves_room(jnp.sum(_in_use(objective, fit)), size)
    idle = Step(fit.w, learned, jnp.int32(0), jnp.int32(0))
    return when(~fits, by_products, when(fits, by_working_set, idle))


def _in_use(objective: Objective, fit: Fit) -> Array:
    return (fit.w != 0) | ((objective.tau == 0) & (fit.gradient != 0))


def _leaves_room(support: Array, size: int) -> Array:
    return support < size - size // 16


def _working_set(
    objective: Objective, fit: Fit, squares: Array, size: int
) -> tuple[Array, Array, Array]:
    """The support and the features nearest to it, their count, and whether no violator is out.

    A support that leaves no room competes for places, by how far each feature is from optimal.
    """
    in_use, excess = _in_use(objective, fit), jnp.abs(fit.gradient) - objective.tau
    support, violators = jnp.sum(in_use), jnp.sum(~in_use & (excess > 0))
    error = jnp.where(in_use, jnp.abs(fit.gradient + objective.tau * jnp.sign(fit.w)), excess)
    score = divide(error, jnp.sqrt(squares * fit.value), jnp.where(in_use, jnp.inf, -jnp.inf))
    score = jnp.where(in_use & _leaves_room(support, size), jnp.inf, score)
    # XLA's top_k is many times faster in float32 on the CPU.
    indices = lax.top_k(score.astype(jnp.float32), size)[1]
    wanted = support + jnp.minimum(
        violators + 4, jnp.maximum(support, max(_LEAST_GROWTH, size // 6))
    )
    count = jnp.minimum(width_for(objective.loss.A, wanted, size), size)
    indices = jnp.where(jnp.arange(size) < count, indices, fit.w.size)
    return indices, count, support + violators <= count


def _pick(vector: Array, indices: Array | None) -> Array:
    return vector if indices is None else vector.at[indices].get(mode="fill", fill_value=0)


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

    def pick(leaf: Array) -> Array:
        return _pick(leaf, indices) if leaf.shape == fit.w.shape else leaf

    def put(whole: Array, part: Array) -> Array:
        by_feature = indices is not None and whole.shape == fit.w.shape
        return whole.at[indices].set(part, mode="drop") if by_feature else part

    memory = dataclasses.replace(method.remember(scale), learned=jax.tree.map(pick, learned))
    w, tau, unit = pick(fit.w), pick(objective.tau), pick(fit.unit)
    step = solve_model(method, memory, model, w, tau, unit, scale, effort)
    learned = jax.tree.map(put, learned, step.memory.learned)
    return dataclasses.replace(step, w=put(fit.w, step.w), memory=learned)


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
