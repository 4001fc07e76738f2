"""Units in which a quadratic program is of size one."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from osop_jax._arrays import divide
from osop_jax._pytree import select
from osop_jax.linalg.folds import fold
from osop_jax.linalg.solvers.entries import column_norms, row_norms
from osop_jax.methods.qp import Scaling
from osop_jax.problems.qp.data import QP

PASSES = 10
_EVEN = 0.7  # Columns are even when their norms are within this logarithm of their mean.
_NOISE = 1e-12
_STALE = 3.0  # Earlier units are kept until their logarithms are this far off, in sum.


def _or_one(v: Array) -> Array:
    return jnp.where(v > 0, v, 1)


def _mean(terms: Array, counts: Array) -> Array:
    """Return the mean of the terms that count, or 0 if none does."""
    total, count = fold(sums=[jnp.where(counts, terms, 0), counts])
    return total / jnp.maximum(count, 1)


def _ruiz(problem: QP, passes: int, columns: Array) -> tuple[Array, Array, Array]:
    """Even out the columns of `[Q; A]`, by Ruiz's iteration in the Euclidean norm.

    Each pass brings the rows of `A` and the whole of `Q` to size one first, so the result does not
    depend on their units. Returns the column factors, the row norms and the size of `Q`.
    """

    def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        done, _, columns, *_ = carry
        rows = row_norms(problem.A, columns)
        curvatures = columns * row_norms(problem.Q, columns)
        curvature = _mean(curvatures, curvatures > 0)
        norms = columns * column_norms(problem.A, 1 / _or_one(rows))
        norms = jnp.maximum(norms, curvatures / _or_one(curvature))
        excess = jnp.where(norms > 0, jnp.log(norms) - _mean(jnp.log(norms), norms > 0), 0)
        again = (fold([excess])[0] > _EVEN) & (done < passes)
        return (
            done + 1,
            again,
            jnp.where(again, columns * jnp.exp(-excess / 2), columns),
            rows,
            curvature,
        )

    rows, zero = jnp.zeros(problem.A.shape[0], columns.dtype), jnp.zeros((), columns.dtype)
    start: tuple[Array, ...] = jnp.int32(0), jnp.bool_(True), columns, rows, zero
    _, _, columns, rows, curvature = lax.while_loop(lambda carry: carry[1], sweep, start)
    return columns, rows, curvature


def equilibrate(problem: QP, passes: int, start: Array) -> Scaling:
    """Return units that give rows of norm one, and a solution and a gradient of about size one.

    Ruiz's iteration begins at the column factors `start`, and ends early once the columns are even.
    """
    columns, norms, curvature = _ruiz(problem, passes, start)
    factors = jnp.concatenate([divide(1, norms), 1 / columns])
    lower, upper = (jnp.where(factors > 0, factors * b, 0) for b in (problem.lower, problem.upper))
    sizes = jnp.maximum(*(jnp.where(jnp.isinf(b), 0, jnp.abs(b)) for b in (lower, upper)))
    slope, forced, widest = fold([columns * problem.q, jnp.clip(0, lower, upper), sizes])

    # The solution is about as far out as its bounds or as the free minimum, whichever is nearer.
    typical = jnp.exp(_mean(jnp.log(sizes), sizes > _NOISE * jnp.minimum(widest, 1)))
    free = divide(slope, curvature, typical)
    length = _or_one(jnp.maximum(forced, jnp.where(widest > 0, jnp.minimum(free, typical), free)))
    gradient = _or_one(jnp.maximum(slope, curvature * length))
    return Scaling(columns * length, divide(1, norms * length, 1), 1 / (gradient * length))


def re_equilibrate(problem: QP, passes: int, earlier: Scaling, usable: Array) -> Scaling:
    """Equilibrate from `earlier` units, and keep them if they are still about right.

    The same units and active set give the same matrix, whose sparse factor is then in the cache.
    """
    earlier = Scaling(*(part.astype(problem.q.dtype) for part in earlier))
    start = jnp.where(usable, earlier.columns / earlier.columns[0], 1)
    units = equilibrate(problem, passes, start)
    changes = fold([jnp.log(new / old) for new, old in zip(units, earlier, strict=True)])
    return select(usable & (sum(changes) < _STALE), earlier, units)
