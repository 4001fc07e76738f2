"""The condensed matrix of a semidefinite program whose `A` has few entries.

A PSD block's stiffness takes `V` to `WVW`. So the entries of `A` at `(i, j)` and at `(k, l)` of one
block add `WᵢₖWⱼₗ + WᵢₗWⱼₖ` to it, and no product of matrices is needed. A zero or non-negative row
is a block of order 1. See K. Fujisawa, M. Kojima and K. Nakata, "Exploiting sparsity in primal-dual
interior-point methods for semidefinite programming", Mathematical Programming, 1997.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.cones.geometry import Geometry
from osop_jax.cones.polyhedral import Equalities, Orthant
from osop_jax.cones.psd import SemidefiniteBatch
from osop_jax.linalg import Sparse
from osop_jax.linalg.vectors import add_at, take
from osop_jax.programs.conic.form import ConicForm

_MOST_ENTRIES = 4096  # Their pairs then take 128 MB.
_CUBES_PER_PAIR = 40  # A pair costs about as much as this much of `order³` in a congruence.


def pays(program: ConicForm) -> bool:
    """Whether the cones allow it, and it costs less than a congruence for each column."""
    A = program.solver.A
    kinds = Equalities | Orthant | SemidefiniteBatch
    if not (isinstance(A, Sparse) and all(isinstance(b, kinds) for b in program.geometry.batches)):
        return False
    cubes = A.shape[1] * sum(order**3 for order in program.cones.psd)
    return A.values.size <= _MOST_ENTRIES and _CUBES_PER_PAIR * A.values.size**2 <= cubes


def _places(geometry: Geometry) -> np.ndarray:
    """For each row: where its block's `W` starts among all of them, its order, `i` and `j`."""
    tables = []
    first = 0
    for batch in geometry.batches:
        order = batch.order if isinstance(batch, SemidefiniteBatch) else 1
        starts = first + order**2 * np.arange(len(batch.rows))[:, None]
        first += order**2 * len(batch.rows)
        table = np.stack(np.broadcast_arrays(batch.rows, starts, order, *np.triu_indices(order)))
        tables.append(table[:, batch.rows >= 0])
    joined = np.concatenate(tables, axis=1)
    return joined[1:, np.argsort(joined[0])].T.astype(np.int32)


def gram(program: ConicForm, roots: Sequence[Any], row_weights: Array) -> Array:
    """`AᵀTᵀ diag(row_weights) TA`, for the roots of an interior point."""
    A: Any = program.A.with_entries()
    geometry = program.geometry
    blocks = zip(geometry.batches, roots, strict=True)
    matrices = [r.G @ r.G.mT if isinstance(b, SemidefiniteBatch) else r.factors for b, r in blocks]
    W = jnp.concatenate([matrix.ravel() for matrix in matrices])
    start, order, i, j = take(jnp.asarray(_places(geometry)), A.rows).T
    same_block = start[:, None] == start

    def entries(row: Array, column: Array) -> Array:
        return take(W, (start + order * row)[:, None] + jnp.where(same_block, column, 0))

    products = entries(i, i) * entries(j, j) + entries(i, j) * entries(j, i)
    values = A.values * jnp.sqrt(take(row_weights, A.rows) * jnp.where(i == j, 0.5, 1))
    terms = jnp.where(same_block, values[:, None] * products * values, 0)
    n = A.shape[1]
    return add_at(add_at(terms, A.cols, n).T, A.cols, n)
