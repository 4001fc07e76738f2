"""A quadratic program's data, and the checks on its values."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax._arrays import all_finite, epsilon, max_abs
from osop_jax.linalg import Dense, Operator, Sparse
from osop_jax.linalg.solvers import KKTSolver
from osop_jax.linalg.solvers.entries import coordinates, diagonal, row_norms
from osop_jax.solution import Fault

INFINITY = 1e19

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


def _one_triangle(Q: Operator) -> Array:
    if not isinstance(Q, Dense | Sparse):
        return jnp.bool_(False)
    entries = coordinates(Q)
    above, below = entries.rows < entries.cols, entries.rows > entries.cols
    return jnp.any(above & (entries.values != 0)) != jnp.any(below & (entries.values != 0))


def find_fault(problem: QP, given_Q: Operator) -> Array:
    """Return the `Fault` of the data. `given_Q` is the matrix before it was made symmetric."""
    _, q, A, lower, upper = problem
    finite = given_Q.is_finite() & A.is_finite() & all_finite(q)
    finite &= ~jnp.any(jnp.isnan(lower) | jnp.isnan(upper))
    crossed = jnp.any((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf))
    fault = jnp.where(_one_triangle(given_Q), int(Fault.ONE_TRIANGLE), int(Fault.NONE))
    fault = jnp.where(crossed, int(Fault.CROSSED_BOUNDS), fault)
    return jnp.where(finite, fault, int(Fault.NOT_FINITE))


def is_convex(solver: KKTSolver) -> Array:
    """Whether `Q`, brought to a unit diagonal, is semidefinite but for rounded entries."""
    size = jnp.abs(diagonal(solver.Q))
    noise = 8 * epsilon(size) * max_abs(size) + jnp.finfo(size.dtype).tiny ** 0.4
    root = jnp.sqrt(size + noise)
    return solver.is_definite(noise + _ROUNDED_DATA * root * row_norms(solver.Q, 1 / root))
