"""A quadratic program's data, and the checks on its values."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax.core.arrays import epsilon
from osop_jax.core.solution import Fault
from osop_jax.linalg import Dense, Operator, Sparse
from osop_jax.linalg.bordered import Padded
from osop_jax.linalg.folds import fold
from osop_jax.linalg.solvers import KKTSolver
from osop_jax.linalg.solvers.entries import diagonal, row_norms

INFINITY = 1e19  # Files spell it 1e20, and rounding leaves some just below that.

NOISE = 1e-12
"""Data files hold entries such as 1e-16 where they mean zero. They lie below this share."""

# How far rounding the entries of a semidefinite matrix to about six digits can move an eigenvalue.
_ROUNDED_DATA = 1e-5


class QP(NamedTuple):
    """Minimise `½xᵀQx + qᵀx` subject to `lower ≤ [A; I]x ≤ upper`, with a symmetric `Q`."""

    Q: Operator
    q: Array
    A: Operator
    lower: Array
    upper: Array


def stack_bounds(on_rows: Array, on_x: Array, shape: tuple[int, int]) -> Array:
    """Join one side's bounds, and make those of magnitude `INFINITY` or more infinite."""
    both = jnp.concatenate(
        [jnp.broadcast_to(on_rows, shape[:1]), jnp.broadcast_to(on_x, shape[1:])]
    )
    return jnp.where(both >= INFINITY, jnp.inf, jnp.where(both <= -INFINITY, -jnp.inf, both))


def _inspect(matrix: Operator) -> tuple[Array, Array]:
    """Return whether a matrix is finite, and whether it has entries in one triangle only."""
    if isinstance(matrix, Padded):
        return _inspect(matrix.base)
    if not isinstance(matrix, Dense | Sparse):
        return matrix.is_finite(), jnp.bool_(False)
    if isinstance(matrix, Dense):
        values = matrix.matrix
        rows, cols = jnp.indices(matrix.shape, sparse=True)
    else:
        values = matrix.values
        rows = matrix.rows
        cols = matrix.cols
    above = jnp.where(rows < cols, values, 0)
    below = jnp.where(rows > cols, values, 0)
    broken, above, below = fold([~jnp.isfinite(values), above, below])
    return broken == 0, (above == 0) != (below == 0)


def find_fault(problem: QP, given_Q: Operator) -> Array:
    """Return the `Fault` of the data. `given_Q` is the matrix before it was made symmetric."""
    _, q, A, lower, upper = problem
    finite, one_triangle = _inspect(given_Q)
    slope, undefined, crossed = fold(
        [
            jnp.where(jnp.isfinite(q), q, jnp.inf),
            jnp.isnan(lower) | jnp.isnan(upper),
            (lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf),
        ]
    )
    finite &= A.is_finite() & (slope < jnp.inf) & (undefined == 0)
    fault = jnp.where(one_triangle, int(Fault.ONE_TRIANGLE), int(Fault.NONE))
    fault = jnp.where(crossed > 0, int(Fault.CROSSED_BOUNDS), fault)
    return jnp.where(finite, fault, int(Fault.NOT_FINITE))


def is_convex(solver: KKTSolver) -> Array:
    """Whether `Q`, brought to a unit diagonal, is semidefinite but for rounded entries."""
    size = jnp.abs(diagonal(solver.Q))
    noise = 8 * epsilon(size) * fold([size])[0] + jnp.finfo(size.dtype).tiny ** 0.4
    root = jnp.sqrt(size + noise)
    return solver.is_definite(noise + _ROUNDED_DATA * root * row_norms(solver.Q, 1 / root))
