"""Units in which a quadratic program is of size one."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from osop_jax._arrays import max_abs
from osop_jax.linalg.solvers.entries import column_norms, row_norms
from osop_jax.methods.qp import Scaling
from osop_jax.problems.qp.data import QP

PASSES = 10
_EVEN = 0.35


def _or_one(v: Array) -> Array:
    return jnp.where(v > 0, v, 1)


def _typical(v: Array) -> Array:
    """Return the geometric mean of the magnitudes in `v`, without zeros, noise and infinities."""
    v = jnp.where(jnp.isfinite(v), jnp.abs(v), 0)
    counts = v > 1e-12 * jnp.minimum(max_abs(v), 1)
    total = jnp.sum(jnp.log(jnp.where(counts, v, 1)))
    return jnp.exp(total / jnp.maximum(jnp.sum(counts), 1).astype(v.dtype))


def _mean(v: Array) -> Array:
    """Return the mean of the positive entries of `v`, or 0 if it has none."""
    return jnp.sum(v) / jnp.maximum(jnp.sum(v > 0), 1).astype(v.dtype)


def _ruiz(problem: QP, passes: int, columns: Array) -> Array:
    """Return column factors that even out `[Q; A]`, by Ruiz's iteration in the Euclidean norm.

    Each pass brings the rows of `A` and the whole of `Q` to size one first, so the result does not
    depend on their units.
    """

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        done, columns, _ = carry
        rows = 1 / _or_one(row_norms(problem.A, columns))
        curvature = columns * row_norms(problem.Q, columns)
        curvature = curvature / _or_one(_mean(curvature))
        norms = jnp.maximum(curvature, columns * column_norms(problem.A, rows))
        change = jnp.where(norms > 0, jnp.sqrt(_typical(norms) / _or_one(norms)), 1)
        uneven = max_abs(jnp.log(change)) > _EVEN
        return done + 1, jnp.where(uneven, columns * change, columns), uneven

    start = (jnp.int32(0), columns / _typical(columns), jnp.bool_(True))
    return lax.while_loop(lambda carry: (carry[0] < passes) & carry[2], sweep, start)[1]


def equilibrate(problem: QP, passes: int, start: Array) -> Scaling:
    """Return units that give rows of norm one, and a solution and a gradient of about size one.

    Ruiz's iteration begins at the column factors `start`, and ends early once the columns are even.
    """
    columns = _ruiz(problem, passes, start)
    norms = row_norms(problem.A, columns)
    even = Scaling(columns, 1 / _or_one(norms), jnp.ones((), columns.dtype))
    counts = jnp.concatenate([norms > 0, jnp.ones(columns.size, bool)])
    lower, upper = (jnp.where(counts, even.stacked * b, 0) for b in (problem.lower, problem.upper))
    slope = max_abs(columns * problem.q)
    curvature = _mean(columns * row_norms(problem.Q, columns))

    forced = max_abs(jnp.clip(0, lower, upper))
    free = jnp.where(curvature > 0, slope / _or_one(curvature), jnp.inf)
    bounds = jnp.concatenate([lower, upper])
    bounded = jnp.any(jnp.isfinite(bounds) & (bounds != 0)) | (curvature == 0)
    length = _or_one(
        jnp.maximum(forced, jnp.minimum(free, jnp.where(bounded, _typical(bounds), free)))
    )
    gradient = _or_one(jnp.maximum(slope, curvature * length))
    return Scaling(
        columns * length, jnp.where(norms > 0, even.rows / length, 1), 1 / (gradient * length)
    )
