"""A working set of a wide sparse matrix, solved as a regression of its own.

Its columns hold a small share of the entries. Once they are found, Newton steps on them need no
pass over the whole matrix. The serial form stores their Gram matrix. The parallel form copies out
their entries and takes products with those, so its set may have thousands of columns.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core import Budget
from osop_jax.linalg.gram import Columns, OffsetColumns, WithIntercept, slots_of, without_intercept
from osop_jax.linalg.matrices import Matrix
from osop_jax.linalg.sparse_matrix import Sparse
from osop_jax.linalg.vectors import pick, take
from osop_jax.regression import working_set
from osop_jax.regression.line_search import line_search
from osop_jax.regression.model import Step
from osop_jax.regression.newton import Expansion, Move, Solvers
from osop_jax.regression.objective import Fit, Objective

# Newton's method needs fewer. Past this, the working set is more likely at fault.
_MOST_STEPS = 8
# The share of the whole problem's residual to leave: with features still to join, and with none.
_PROVISIONAL, _FINAL = 0.1, 0.01


@pytree
class _CopiedColumns(OffsetColumns):
    """Some columns of a sparse matrix, less their `offsets`."""

    entries: Sparse

    @classmethod
    def of(cls, A: Matrix, indices: Array, room: int) -> "_CopiedColumns":
        """Those at `indices`, whose entries must fit the `room`. One past the last gives zeros."""
        stored = without_intercept(A)
        assert isinstance(stored, Sparse)
        m, n = stored.shape
        slots = take(slots_of(indices, n), stored.cols)
        is_kept = slots < indices.size
        positions = jnp.arange(slots.size, dtype=jnp.int32)
        # Each entry has a place of its own, if only past the end, so the stores need no atomics.
        places = jnp.where(is_kept, jnp.cumsum(is_kept, dtype=jnp.int32) - 1, room + positions)
        sources = jnp.full(room, slots.size, jnp.int32)
        sources = sources.at[places].set(positions, mode="drop", unique_indices=True)
        # The room that is left holds zeros in the last row, which keeps the rows in order.
        rows = jnp.take(stored.rows, sources, fill_value=m - 1)
        values = jnp.take(stored.values, sources, fill_value=0)
        entries = Sparse(values, rows, pick(slots, sources), (m, indices.size), stored.by_rows)
        return cls(entries, A.offsets(indices) if isinstance(A, WithIntercept) else None)

    def column_squares(self, weights: Array, shift: Array | None = None) -> Array:
        assert shift is None
        return self.entries.column_squares(weights, self.offsets)


class _Progress(NamedTuple):
    fit: Fit
    step: Step
    steps_left: Array


def solve(solvers: Solvers, *arguments: Any) -> Move:
    """A step on a working set that holds the support. The arguments are those of `_solve`."""
    if solvers.plan.parallel:
        return _solve(solvers, *arguments)
    # A batch takes its members one by one, so that it holds one list of entries and not one each.
    return jax.custom_batching.sequential_vmap(_solve)(solvers, *arguments)


def _solve(
    solvers: Solvers,
    learned: Any,
    whole: Objective,
    fit: Fit,
    squares: Array,
    lengths: Array | None,
    budget: Budget,
) -> Move:
    plan = solvers.plan
    A = whole.loss.A
    indices, _, complete = working_set.choose(plan, whole, fit, squares, lengths)
    columns = _CopiedColumns.of(A, indices, plan.room) if plan.parallel else Columns.of(A, indices)
    loss = dataclasses.replace(whole.loss, A=columns)
    part = Objective(loss, pick(whole.tau, indices), pick(whole.l2, indices), whole.has_ridge)
    own_squares = pick(squares, indices)
    exact = loss.is_quadratic
    rough = exact & ~complete
    # The other columns add to the residual, so the part aims below the tolerance.
    enough = jnp.maximum(budget.tol / 3, fit.residual * jnp.where(complete, _FINAL, _PROVISIONAL))

    def improve(progress: _Progress) -> _Progress:
        old, done, steps_left = progress
        left = dataclasses.replace(budget, iterations=budget.iterations - done.iterations)
        expansion = Expansion(solvers, done.memory, part, old, left, rough)
        if isinstance(columns, Columns):
            step = expansion.by_gram(columns.gram(expansion.curvature().weights))
        else:
            step = expansion.by_products(own_squares)
        w, z, value = line_search(part, old, step.w, plan.parallel)
        done = done.then(dataclasses.replace(step, w=w, evaluations=step.evaluations + (not exact)))
        if exact:
            return _Progress(dataclasses.replace(old, z=z, value=value), done, steps_left)
        new = part.examine(w, z, value, own_squares)
        again = (
            (new.residual > enough) & (value < old.value) & (done.iterations < budget.iterations)
        )
        return _Progress(new, done, jnp.where(again, steps_left - 1, 0))

    own_fit = dataclasses.replace(
        fit,
        w=pick(fit.w, indices),
        gradient=pick(fit.gradient, indices),
        unit=pick(fit.unit, indices),
        penalised=pick(fit.penalised, indices),
    )
    own_learned = working_set.pick_leaves(learned, indices, fit.w)
    no_step = Step.none(own_fit.w, own_learned)
    start = _Progress(own_fit, no_step, jnp.int32(_MOST_STEPS))
    end = improve(start) if exact else lax.while_loop(lambda p: p.steps_left > 0, improve, start)
    parts = end.step.w, end.step.memory
    w, learned = working_set.put_leaves((fit.w, learned), parts, indices, fit.w)
    return Move(dataclasses.replace(end.step, w=w, memory=learned), end.fit.z, end.fit.value)
