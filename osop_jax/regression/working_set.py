"""Which features a model covers: how many there is room for, and which ones."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.backend.cpu.reductions import top_places
from osop_jax.backend.cpu.small_dense import diagonal_of
from osop_jax.core.arrays import divide, epsilon
from osop_jax.linalg import Dense, Matrix, Sparse
from osop_jax.linalg.gram import Columns, suits_pairs, width_for, without_intercept
from osop_jax.linalg.vectors import pick
from osop_jax.regression.blocks import Grouped
from osop_jax.regression.objective import Fit, Objective
from osop_jax.regression.outputs import Outputs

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
_SAME_COLUMN = 1 - 1e-5

# An accelerator does some 60 multiplications of a Gram matrix while it reads one dense entry, or
# 250 for a sparse one and its indices. These allow the matrix the time of one pair of products.
_PER_DENSE_ENTRY, _PER_SPARSE_ENTRY = 128, 512
# So many multiplications take it about as long as a few waits for the host.
_FEW_WAITS = 2**32
# Its models may always be so wide if they cost no more, and are never wider than the second.
_PARALLEL_WIDTH, _MAX_PARALLEL_WIDTH = 512, 2048
# From this many sparse entries on, a product takes it longer than a step's launches do.
_WORTH_COPYING = 2**22
# A copy of a working set has room for one column in this many, and one entry in that many.
_COLUMN_SHARE, _ENTRY_SHARE = 4, 8

# Coupled outputs make their columns dense, and may take so many numbers for that.
_MOST_DENSE_ENTRIES = 2**24


class Plan(NamedTuple):
    """How the models of a regression are stored. Shapes alone decide.

    Attributes:
        parallel: Whether the steps take the form that is made for an accelerator.
        size: The capacity of the working set. At 0, every model is applied through products.
        order: The rows of its Hessian. Outputs that are not coupled share one.
        covers_all: Whether every model may as well cover all columns.
        always_fits: Whether the working set is enough, whatever the penalty. Then nothing else is
            compiled.
        usually_fits: Whether only a fit with about half as many coefficients as samples, or more,
            outgrows it.
        stands_alone: Whether it is solved as a problem of its own, apart from the other columns.
        room: The entries that the parallel form then copies out, and else 0.
        in_stages: Whether a cold solve lowers the penalty in stages.
        reuses_hessian: Whether forming one costs more than asking if the last will do.
    """

    parallel: bool
    size: int
    order: int
    covers_all: bool
    always_fits: bool
    usually_fits: bool
    stands_alone: bool
    room: int
    in_stages: bool
    reuses_hessian: bool

    @classmethod
    def of(cls, objective: Objective, parallel: bool) -> "Plan":
        A = objective.loss.A
        m, n = A.shape
        is_grouped = isinstance(objective.blocks, Grouped)
        order, size = _capacities(objective, parallel)
        may_stand_alone = objective.is_piecewise_linear and not isinstance(A, Outputs)
        room = _room_for_entries(A, size) if parallel and may_stand_alone else 0
        if room:
            order = size = min(n // _COLUMN_SHARE, m)
        is_cheap = n <= _FEW_COLUMNS or m * n * n <= _CHEAP_GRAM
        covers_all = size == n and (parallel or is_grouped or is_cheap)
        stands_alone = room > 0 if parallel else size <= m and Columns.suits(A, size)
        stands_alone &= may_stand_alone
        is_dear = m * size**2 > (_FEW_WAITS if parallel else 0)
        is_bounded = not (objective.has_ridge or is_grouped)
        return cls(
            parallel=parallel,
            size=size,
            order=order,
            covers_all=covers_all,
            always_fits=size == n or (size == _ample(m) and is_bounded),
            usually_fits=2 * size >= m and not objective.has_ridge,
            stands_alone=stands_alone,
            room=room,
            # The parallel solver is not slowed by a wrong support, but its choice of columns is.
            in_stages=m < size and not (parallel and covers_all),
            reuses_hessian=is_dear and not stands_alone,
        )

    def narrowed(self, objective: Objective) -> "Plan | None":
        """A plan for a small support of groups, if that pays. Their solver fills every place."""
        blocks = objective.blocks
        if self.parallel or self.order < 2 * _ALWAYS_AFFORDABLE or not isinstance(blocks, Grouped):
            return None
        size = _ALWAYS_AFFORDABLE * (self.size // self.order)
        size -= size % blocks.width
        return self._replace(size=size, order=_ALWAYS_AFFORDABLE) if size else None


def _capacities(objective: Objective, parallel: bool) -> tuple[int, int]:
    """The most rows of a stored Hessian, and the coefficients that they stand for."""
    A = objective.loss.A
    m, n = A.shape
    # Groups may have more non-zeros than there are rows.
    most = n if isinstance(objective.blocks, Grouped) else _ample(m)
    capacity = _parallel_capacity if parallel else _serial_capacity
    if not isinstance(A, Outputs):
        size = capacity(A, most)
        return size, size
    if A.layout.is_complex:
        return 0, 0
    # A support that outgrows the set costs a product with all of `A` for each output.
    order = capacity(A.inner, most, A.layout.width)
    if objective.loss.is_quadratic:
        return order, order * A.layout.width
    size = min(n, most, MAX_WORKING_SET, _MOST_DENSE_ENTRIES // A.inner.shape[0]) if order else 0
    size -= size % objective.blocks.width
    return size, size


def _serial_capacity(A: Matrix, most: int, outputs: int = 1) -> int:
    """The Gram matrix costs no more than some 30 pairs of products, and takes no more than a
    quarter of the room of `A` for each of a few outputs."""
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
    by_room = max(math.isqrt(min(outputs, 4) * entries // 4), _ALWAYS_AFFORDABLE)
    return min(n, by_room, max(by_time, _FEW_COLUMNS), MAX_WORKING_SET, most)


def _parallel_capacity(A: Matrix, most: int, outputs: int = 1) -> int:
    """The Gram matrix costs about a pair of products or a few waits, whichever is more. It takes
    no more than a few times the room of `A`, since each member of a batch has its own."""
    m, n = A.shape
    stored = without_intercept(A)
    if isinstance(stored, Dense):
        entries = m * n
        by_time = math.isqrt(_PER_DENSE_ENTRY * n)
    elif isinstance(stored, Sparse):
        entries = stored.values.size
        by_time = math.isqrt(_PER_SPARSE_ENTRY * entries // m)
    else:
        return n if n <= _FEW_COLUMNS else 0
    by_waits = min(math.isqrt(_FEW_WAITS // m), _PARALLEL_WIDTH)
    by_room = max(math.isqrt(4 * outputs * entries), _ALWAYS_AFFORDABLE)
    size = min(max(by_time, by_waits, _FEW_COLUMNS), by_room, _MAX_PARALLEL_WIDTH, most)
    # To leave out fewer than half of the columns saves less than the further steps cost.
    return n if n <= max(min(2 * size, _PARALLEL_WIDTH), size, _ALWAYS_AFFORDABLE) else size


def _room_for_entries(A: Matrix, gram_width: int) -> int:
    """0 unless `A` is sparse and large, and a Gram matrix would hold few of its columns."""
    m, n = A.shape
    stored = without_intercept(A)
    is_large = isinstance(stored, Sparse) and stored.values.size >= _WORTH_COPYING
    if not (is_large and gram_width < min(n // _COLUMN_SHARE, m)):
        return 0
    assert isinstance(stored, Sparse)
    return stored.values.size // _ENTRY_SHARE


def column_lengths(A: Matrix) -> Array:
    """The entries that each column of a sparse matrix stores. An intercept's has none."""
    stored = without_intercept(A)
    assert isinstance(stored, Sparse)
    lengths = stored.T.sum_by_rows(jnp.ones(stored.values.size, jnp.int32))
    return jnp.pad(lengths, (0, A.shape[1] - lengths.size))


def _gram_is_cheap(A: Matrix) -> bool:
    """Whether `A` is tall and so sparse that all columns cost little more than the fullest few."""
    m, n = A.shape
    stored = without_intercept(A)
    return isinstance(stored, Sparse) and n <= min(m, MAX_WORKING_SET) and suits_pairs(stored, n)


def _ample(rows: int) -> int:
    """Without a ridge, some solution has no more non-zeros than there are rows."""
    return max(3 * rows // 2 + 8, _FEW_COLUMNS)


def has_cheap_gram(A: Matrix, for_a_path: bool, parallel: bool) -> bool:
    """Whether the Gram matrix of all columns is worth keeping, if it never changes."""
    m, n = A.shape
    size = (_parallel_capacity if parallel else _serial_capacity)(A, _ample(m))
    if for_a_path and n <= min(m, MAX_WORKING_SET) and size:
        return True
    if parallel:
        return size == n
    return n <= _FEW_COLUMNS or n <= min(size, _ALWAYS_AFFORDABLE) or _gram_is_cheap(A)


def _in_use(objective: Objective, fit: Fit) -> Array:
    norms = objective.blocks.norms
    return (norms(fit.w) != 0) | ((objective.tau == 0) & (norms(fit.gradient) != 0))


def _excess(objective: Objective, fit: Fit) -> Array:
    """It is positive where a block at zero violates its condition."""
    return objective.blocks.norms(fit.gradient) - objective.tau


def support_fits(plan: Plan, objective: Objective, fit: Fit, lengths: Array | None = None) -> Array:
    """Whether the working set holds the support, and leaves room for it to grow.

    With the columns' `lengths`, their entries must fit too, beside those of any violator.
    """
    in_use = _in_use(objective, fit)
    violates = ~in_use & (_excess(objective, fit) > 0)
    needed = jnp.sum(in_use)
    if isinstance(objective.blocks, Grouped):  # A part of a group may have no reason to join.
        needed += jnp.max(objective.blocks.sums(violates.astype(needed.dtype)))
    fits = _leaves_room(needed, plan.size)
    if lengths is None:
        return fits
    entries = jnp.sum(lengths, where=in_use) + jnp.max(lengths, where=violates, initial=0)
    return fits & _leaves_room(entries, plan.room)


def covers(objective: Objective, fit: Fit, indices: Array | None) -> Array:
    """Whether the support and every violator are among `indices`, by default all features."""
    if indices is None:
        return jnp.bool_(True)
    is_due = _in_use(objective, fit) | (_excess(objective, fit) > 0)
    return jnp.sum(pick(is_due, indices)) == jnp.sum(is_due)


def _leaves_room(support: Array, size: int) -> Array:
    return support < size - size // 16


def choose(
    plan: Plan, objective: Objective, fit: Fit, squares: Array, lengths: Array | None = None
) -> tuple[Array, Array | None, Array]:
    """The support and the features nearest to it, their count, and whether no violator is out.

    A support that leaves no room competes for places, by how far each feature is from optimal.
    The count is None if all places are filled. With the columns' `lengths`, the set ends where
    the room for their entries does.
    """
    size, blocks = plan.size, objective.blocks
    in_use = _in_use(objective, fit)
    excess = _excess(objective, fit)
    support = jnp.sum(in_use)
    violators = jnp.sum(~in_use & (excess > 0))
    error = jnp.where(in_use, jnp.abs(fit.gradient + objective.tau * jnp.sign(fit.w)), excess)
    norms = blocks.along(jnp.sqrt(squares * fit.value), fit.gradient)
    score = divide(error, norms, jnp.where(in_use, jnp.inf, -jnp.inf))
    score = jnp.where(in_use & _leaves_room(support, size), jnp.inf, score)
    if isinstance(blocks, Grouped):  # Its solver costs the same however many places are filled.
        rows = top_places(score[:: blocks.width], size // blocks.width)
        indices = blocks.width * rows[:, None] + jnp.arange(blocks.width, dtype=rows.dtype)
        return indices.ravel(), None, support + violators <= size
    indices = top_places(score, size)
    if lengths is not None:
        fits = jnp.cumsum(pick(lengths, indices)) <= plan.room
        count = jnp.sum(fits)
        return jnp.where(fits, indices, fit.w.size), count, support + violators <= count
    if plan.parallel:  # A narrower product would save less than one more pass over `A` costs.
        return indices, None, support + violators <= size
    # The set may double. A few more than the violators join, since a step makes new ones.
    # Few violators mean a small solution, so a first set then need not be large.
    first = jnp.clip(2 * jnp.sqrt(violators), _LEAST_GROWTH, max(_LEAST_GROWTH, size // 6))
    most_growth = jnp.maximum(support, first.astype(support.dtype))
    wanted = support + jnp.minimum(violators + 4, most_growth)
    count = jnp.minimum(width_for(objective.loss.A, wanted, size), size)
    indices = jnp.where(jnp.arange(size) < count, indices, fit.w.size)
    return indices, count, support + violators <= count


def without_repeats(hessian: Array, slope: Array, w: Array, tau: Array) -> Array:
    """The Gram matrix with no part for an unused column that repeats an earlier one.

    A step moves equal columns equally, so both would join the support, and it could outgrow any
    capacity. A column that violates its condition more than the other does is kept.
    """
    scale = divide(1, jnp.sqrt(diagonal_of(hessian)))
    slope = scale * jnp.abs(slope)
    violation = slope - scale * tau
    rounding = 16 * epsilon(slope) * slope
    place = jnp.arange(w.size)
    alike = (jnp.abs(scale[:, None] * hessian * scale) > _SAME_COLUMN) & (place[:, None] < place)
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
