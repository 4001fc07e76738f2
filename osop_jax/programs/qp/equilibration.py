"""Units in which a quadratic program is of size one."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.control import when
from osop_jax.backend.cpu.kernel import one_by_one, single_kernel
from osop_jax.backend.cpu.sharing import when_shared
from osop_jax.backend.tracing.pytree import select
from osop_jax.core.arrays import divide
from osop_jax.linalg.folds import fold
from osop_jax.linalg.solvers.entries import (
    column_norms,
    diagonal,
    entrywise,
    has_entries,
    row_norms,
)
from osop_jax.programs.qp.data import NOISE, QP
from osop_jax.programs.qp.scaled import Scaling

PASSES = 10  # Each about halves the logarithm of the unevenness.

# Columns are even when their norms are within a factor of two of their mean, and wild when one is
# a thousand times off.
_EVEN = math.log(2)
_WILD = math.log(1e3)

# Each sweep of the logarithmic fit averages over neighbours, so a few remove the unevenness that
# Ruiz's iteration cannot.
_SWEEPS = 12

# A bound this large, and this many times the least one, is taken for a stand-in for infinity.
_HUGE_BOUND = 1e6

_STALE = 3.0  # Earlier units are kept until their logarithms are this far off, in sum.


class _Pass(NamedTuple):
    """Column factors, with the row norms and the mean size of `Q` that they give."""

    number: Array
    again: Array
    columns: Array
    row_norms: Array
    curvature: Array
    wild: Array


def _or_one(v: Array) -> Array:
    return jnp.where(v > 0, v, 1)


def _mean(terms: Array, counts: Array) -> Array:
    """Return the mean of the terms that count, or 0 if none does."""
    total, count = fold(sums=[jnp.where(counts, terms, 0), counts])
    return total / jnp.maximum(count, 1)


def _log_size(v: Array) -> Array:
    return jnp.log(_or_one(jnp.abs(v)))


def _logarithmic_fit(problem: QP) -> Array:
    """Return column factors that bring the logarithms of the entries near zero, by least squares.

    This is Curtis and Reid's scaling, with `q` and the root of `Q`'s diagonal as two more rows.
    Ruiz's iteration sees only the largest entries, and so leaves a column wherever a short row pins
    it. This fit weighs every entry alike.
    """
    pattern = entrywise(problem.A, lambda entries: (entries != 0).astype(entries.dtype))
    logarithms = entrywise(problem.A, _log_size)
    costs = problem.q, jnp.sqrt(jnp.abs(diagonal(problem.Q)))
    ones_by_row, ones_by_column = (jnp.ones(size, problem.q.dtype) for size in pattern.shape)
    row_counts = pattern.mv(ones_by_column)
    row_sums = logarithms.mv(ones_by_column)
    column_counts = pattern.rmv(ones_by_row) + sum(cost != 0 for cost in costs)
    column_sums = logarithms.rmv(ones_by_row) + sum(map(_log_size, costs))

    def sweep(_: Array, columns: Array) -> Array:
        rows = -divide(row_sums + pattern.mv(columns), row_counts)
        totals = column_sums + pattern.rmv(rows)
        for cost in costs:
            totals -= jnp.where(cost != 0, _mean(_log_size(cost) + columns, cost != 0), 0)
        return -divide(totals, column_counts)

    return jnp.exp(lax.fori_loop(0, _SWEEPS, sweep, jnp.zeros_like(problem.q)))


def _ruiz(problem: QP, passes: int, start: Array, is_tiny: bool) -> _Pass:
    """Even out the columns, once for a batch that shares its matrices.

    Only the fit for wild columns reads `q`. So only then do the members have their own passes.
    """

    def alone(shared: Any, q: Array) -> _Pass:
        matrices, start = shared
        arguments = matrices._replace(q=q), passes, start
        # In a kernel, a batch needs no room for the squares of all its matrices.
        return single_kernel(_sweeps, *arguments) if is_tiny else _sweeps(*arguments)

    def together(shared: Any, q: Array) -> _Pass:
        matrices, start = shared
        common = _sweeps(matrices, passes, start)
        each = jax.vmap(lambda _: common)(q)
        return when(common.wild, lambda _: jax.vmap(alone, (None, 0))(shared, q), each)

    matrices = problem._replace(q=None, lower=None, upper=None)  # type: ignore[arg-type]
    return when_shared(together, alone, (matrices, start), problem.q)


def _sweeps(problem: QP, passes: int, columns: Array) -> _Pass:
    """Even out the columns of `[Q; A]`, by Ruiz's iteration in the Euclidean norm.

    Each pass brings the rows of `A` and the whole of `Q` to size one first, so the result does not
    depend on their units. With no `q`, wild columns are only reported.
    """

    def sweep(last: _Pass) -> _Pass:
        columns = last.columns
        rows = row_norms(problem.A, columns)
        curvatures = columns * row_norms(problem.Q, columns)
        curvature = _mean(curvatures, curvatures > 0)
        norms = columns * column_norms(problem.A, 1 / _or_one(rows))
        norms = jnp.maximum(norms, curvatures / _or_one(curvature))
        excess = jnp.where(norms > 0, _log_size(norms) - _mean(_log_size(norms), norms > 0), 0)
        (unevenness,) = fold([excess])
        again = (unevenness > _EVEN) & (last.number < passes)
        columns = jnp.where(again, columns * jnp.exp(-excess / 2), columns)
        wild = again & (last.number == 0) & (unevenness > _WILD)
        if has_entries(problem.A) and problem.q is not None:
            columns = when(wild, lambda _: one_by_one(_logarithmic_fit)(problem), columns)
        return _Pass(last.number + 1, again, columns, rows, curvature, last.wild | wild)

    no_norms = jnp.zeros(problem.A.shape[0], columns.dtype)
    zero = jnp.zeros((), columns.dtype)
    first = _Pass(jnp.int32(0), jnp.bool_(True), columns, no_norms, zero, jnp.bool_(False))
    return lax.while_loop(lambda last: last.again, sweep, first)


def _typical_bound(problem: QP, factors: Array) -> Array:
    """Return the geometric mean of the bounds in the units of `factors`, or 0 if there is none."""
    bounds = jnp.abs(jnp.stack([problem.lower, problem.upper]))
    sizes = jnp.where(jnp.isinf(bounds), 0, factors * bounds)
    (widest,) = fold([sizes])
    counts = sizes > NOISE * jnp.minimum(widest, 1)
    (inverse_least,) = fold([jnp.where(counts, 1 / _or_one(sizes), 0)])
    stand_in = (bounds > _HUGE_BOUND) & (sizes * inverse_least > _HUGE_BOUND)
    sizes = jnp.max(jnp.where(counts & ~stand_in, sizes, 0), axis=0)
    return jnp.where(widest > 0, jnp.exp(_mean(_log_size(sizes), sizes > 0)), 0)


def equilibrate(problem: QP, passes: int, start: Array, is_tiny: bool = False) -> Scaling:
    """Return units that give rows of norm one, and a solution and a gradient of about size one.

    Ruiz's iteration begins at the column factors `start`, and ends early once the columns are even.
    If the problem `is_tiny`, it is compiled as one kernel.
    """
    _, _, columns, norms, curvature, _ = _ruiz(problem, passes, start, is_tiny)
    factors = jnp.concatenate([divide(1, norms), 1 / columns])
    nearest_zero = jnp.clip(0, problem.lower, problem.upper)
    slope, forced = fold([columns * problem.q, factors * nearest_zero])

    # The solution is about as far out as its bounds or as the free minimum, whichever is nearer.
    typical = _typical_bound(problem, factors)
    free = divide(slope, curvature, typical)
    nearer = jnp.where(typical > 0, jnp.minimum(free, typical), free)
    length = _or_one(jnp.maximum(forced, nearer))
    gradient = _or_one(jnp.maximum(slope, curvature * length))
    return Scaling(columns * length, divide(1, norms * length, 1), 1 / (gradient * length))


def re_equilibrate(problem: QP, passes: int, earlier: Scaling, usable: Array) -> Scaling:
    """Equilibrate from `earlier` units, and keep them if they are still about right.

    The same units and active set give the same matrix, whose sparse factor is then in the cache.
    """
    earlier = jax.tree.map(lambda part: part.astype(problem.q.dtype), earlier)
    start = jnp.where(usable, earlier.columns / earlier.columns[0], 1)
    units = equilibrate(problem, passes, start)
    changes = fold([jnp.log(new / old) for new, old in zip(units, earlier, strict=True)])
    return select(usable & (sum(changes) < _STALE), earlier, units)
