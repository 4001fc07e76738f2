"""A program's data, and the checks on its values."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax.cones import Cones
from osop_jax.core.arrays import all_finite, epsilon
from osop_jax.core.solution import Fault
from osop_jax.linalg import Dense, Matrix, Sparse
from osop_jax.linalg.solvers import KKTSolver
from osop_jax.linalg.solvers.bordered import Padded
from osop_jax.linalg.vectors import fold
from osop_jax.programs.region import NO_CONES, Region

INFINITY = 1e19  # Files spell it 1e20, and rounding leaves some just below that.

NOISE = 1e-12
"""Data files hold entries such as 1e-16 where they mean zero. They lie below this share."""

# How far rounding the entries of a semidefinite matrix to about six digits can move an eigenvalue.
_ROUNDED_DATA = 1e-5


class Data(NamedTuple):
    """Minimise `½xᵀQx + qᵀx` subject to `[A; I]x ∈ region`, with a symmetric `Q`."""

    Q: Matrix
    q: Array
    A: Matrix
    lower: Array
    upper: Array
    cones: Cones = NO_CONES

    @property
    def region(self) -> Region:
        return Region(self.lower, self.upper, self.cones)


def is_empty(matrix: Matrix) -> bool:
    """Whether a matrix is known to have no entries."""
    return isinstance(matrix, Sparse) and not matrix.values.size


def _inspect(matrix: Matrix) -> tuple[Array, Array]:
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


def find_fault(data: Data, given_Q: Matrix) -> Array:
    """Return the `Fault` of the data. `given_Q` is the matrix before it was made symmetric."""
    _, q, A, lower, upper, cones = data
    finite, one_triangle = _inspect(given_Q)
    slope, undefined, crossed = fold(
        [
            jnp.where(jnp.isfinite(q), q, jnp.inf),
            jnp.isnan(lower) | jnp.isnan(upper),
            (lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf),
        ]
    )
    finite &= A.is_finite() & (slope < jnp.inf) & (undefined == 0)
    if cones.size:
        finite &= all_finite(data.region.b)
    fault = jnp.where(one_triangle, int(Fault.ONE_TRIANGLE), int(Fault.NONE))
    fault = jnp.where(crossed > 0, int(Fault.CROSSED_BOUNDS), fault)
    return jnp.where(finite, fault, int(Fault.NOT_FINITE))


def is_convex(solver: KKTSolver) -> Array:
    """Whether `Q`, brought to a unit diagonal, is semidefinite but for rounded entries."""
    size = jnp.abs(solver.Q.diagonal())
    noise = 8 * epsilon(size) * fold([size])[0] + jnp.finfo(size.dtype).tiny ** 0.4
    root = jnp.sqrt(size + noise)
    return solver.is_definite(noise + _ROUNDED_DATA * root * solver.Q.row_norms(1 / root))
