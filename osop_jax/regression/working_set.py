"""Which features a model covers: how many there is room for, and which ones."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.backend.cpu.reductions import top_places
from osop_jax.backend.cpu.small_dense import diagonal_of
from osop_jax.core.arrays import divide, epsilon
from osop_jax.linalg import Dense, Operator, Sparse
from osop_jax.linalg.gram import Columns, width_for, without_intercept
from osop_jax.linalg.padded import pick
from osop_jax.linalg.scalar_loops import suits_pairs
from osop_jax.regression.objective import Fit, Objective

# A Gram matrix of this width takes 2 MB, and so stays in cache through a model's iterations.
# It is short of 512, where the entries of a column would all compete for the same lines of cache.
MAX_WORKING_SET = 504
# A Gram matrix of this width is small, however small `A` is.
_ALWAYS_AFFORDABLE = 128
# With no more columns than this, choosing among them costs more than it saves.
_FEW_COLUMNS = 32
# Likewise if the whole Gram matrix takes no more multiplications than this.
_CHEAP_GRAM = 2**22
# A small support may grow by this many at once, since each step costs a pass over `A`.
_LEAST_GROWTH = 24
# The cosine above which two columns count as equal: some 100 roundings of float32 short of 1.
_TWINS = 1 - 1e-5


def capacity(A: Operator) -> int:
    """The size of the working set: its Gram matrix costs no more than some 30 pairs of products,
    and takes no more than a quarter of the room of `A`."""
    m, n = A.shape
    stored = without_intercept(A)
    if _gram_is_cheap(A):
        return n
    # Forming the matrix takes m·size² multiplications, each far quicker than one in a product.
    if isinstance(stored, Dense):
        entries = m * n
        by_time = math.isqrt(600 * n)
    elif isinstance(stored, Sparse):
        entries = stored.values.size
        by_time = math.isqrt(3000 * entries // m)
    else:
        return n if n <= _FEW_COLUMNS else 0
    by_room = max(math.isqrt(entries // 4), _ALWAYS_AFFORDABLE)
    return min(n, by_room, max(by_time, _FEW_COLUMNS), MAX_WORKING_SET, _ample(m))


def _gram_is_cheap(A: Operator) -> bool:
    """Whether `A` is tall and so sparse that all columns cost little more than the fullest few."""
    m, n = A.shape
    stored = without_intercept(A)
    return isinstance(stored, Sparse) and n <= min(m, MAX_WORKING_SET) and suits_pairs(stored, n)


def _ample(rows: int) -> int:
    """Without a ridge, some solution has no more non-zeros than there are rows."""
    return max(3 * rows // 2 + 8, _FEW_COLUMNS)


def is_needless(A: Operator) -> bool:
    """Whether every model may as well cover all columns."""
    m, n = A.shape
    return capacity(A) == n and (n <= _FEW_COLUMNS or m * n * n <= _CHEAP_GRAM)


def always_fits(objective: Objective) -> bool:
    """Whether the working set is enough, whatever the penalty. Then nothing else is compiled."""
    m, n = objective.loss.A.shape
    size = capacity(objective.loss.A)
    return size == n or (size == _ample(m) and not objective.has_ridge)


def usually_fits(objective: Objective) -> bool:
    """Whether only a fit with about half as many coefficients as samples, or more, outgrows it."""
    A = objective.loss.A
    return 2 * capacity(A) >= A.shape[0] and not objective.has_ridge


def is_taken_out(objective: Objective) -> bool:
    """Whether a working set is solved as a problem of its own, apart from the other columns."""
    A = objective.loss.A
    size = capacity(A)
    return size <= A.shape[0] and Columns.suits(A, size)


def has_cheap_gram(A: Operator, for_a_path: bool) -> bool:
    """Whether the Gram matrix of all columns is worth keeping, if it never changes."""
    m, n = A.shape
    if for_a_path and n <= min(m, MAX_WORKING_SET) and capacity(A):
        return True
    return n <= _FEW_COLUMNS or n <= min(capacity(A), _ALWAYS_AFFORDABLE) or _gram_is_cheap(A)


def _in_use(objective: Objective, fit: Fit) -> Array:
    return (fit.w != 0) | ((objective.tau == 0) & (fit.gradient != 0))


def support_fits(objective: Objective, fit: Fit) -> Array:
    """Whether the working set holds the support, and leaves room for it to grow."""
    return _leaves_room(jnp.sum(_in_use(objective, fit)), capacity(objective.loss.A))


def covers(objective: Objective, fit: Fit, indices: Array | None) -> Array:
    """Whether the support and every violator are among `indices`, by default all features."""
    if indices is None:
        return jnp.bool_(True)
    is_due = _in_use(objective, fit) | (jnp.abs(fit.gradient) > objective.tau)
    return jnp.sum(pick(is_due, indices)) == jnp.sum(is_due)


def _leaves_room(support: Array, size: int) -> Array:
    return support < size - size // 16


def choose(objective: Objective, fit: Fit, squares: Array) -> tuple[Array, Array, Array]:
    """The support and the features nearest to it, their count, and whether no violator is out.

    A support that leaves no room competes for places, by how far each feature is from optimal.
    """
    size = capacity(objective.loss.A)
    in_use = _in_use(objective, fit)
    excess = jnp.abs(fit.gradient) - objective.tau
    support = jnp.sum(in_use)
    violators = jnp.sum(~in_use & (excess > 0))
    error = jnp.where(in_use, jnp.abs(fit.gradient + objective.tau * jnp.sign(fit.w)), excess)
    score = divide(error, jnp.sqrt(squares * fit.value), jnp.where(in_use, jnp.inf, -jnp.inf))
    score = jnp.where(in_use & _leaves_room(support, size), jnp.inf, score)
    indices = top_places(score, size)
    # The set may double. A few more than the violators join, since a step makes new ones.
    # Few violators mean a small solution, so a first set then need not be large.
    first = jnp.clip(2 * jnp.sqrt(violators), _LEAST_GROWTH, max(_LEAST_GROWTH, size // 6))
    most_growth = jnp.maximum(support, first.astype(support.dtype))
    wanted = support + jnp.minimum(violators + 4, most_growth)
    count = jnp.minimum(width_for(objective.loss.A, wanted, size), size)
    indices = jnp.where(jnp.arange(size) < count, indices, fit.w.size)
    return indices, count, support + violators <= count


def without_twins(hessian: Array, slope: Array, w: Array, tau: Array) -> Array:
    """The Gram matrix with no part for an unused column that repeats an earlier one.

    A step moves equal columns equally, so both would join the support, and it could outgrow any
    capacity. A column that violates its condition more than its twin does is kept.
    """
    scale = divide(1, jnp.sqrt(diagonal_of(hessian)))
    slope = scale * jnp.abs(slope)
    violation = slope - scale * tau
    rounding = 16 * epsilon(slope) * slope
    place = jnp.arange(w.size)
    alike = (jnp.abs(scale[:, None] * hessian * scale) > _TWINS) & (place[:, None] < place)
    outdone = jnp.any(alike & (violation[:, None] >= violation - rounding), axis=0)
    spare = outdone & (w == 0)
    return jnp.where(spare[:, None] | spare, 0, hessian)


def pick_leaves(tree: Any, indices: Array | None, like: Array) -> Any:
    """`pick` from each leaf that has an entry for each feature, as `like` has."""
    return jax.tree.map(lambda v: pick(v, indices) if v.shape == like.shape else v, tree)


def put_leaves(tree: Any, parts: Any, indices: Array | None, like: Array) -> Any:
    """The tree with new `parts` where `pick_leaves` took the old."""

    def put(whole: Array, part: Array) -> Array:
        by_feature = indices is not None and whole.shape == like.shape
        return whole.at[indices].set(part, mode="drop") if by_feature else part

    return jax.tree.map(put, tree, parts)
