"""The condensed matrix of a semidefinite program whose `A` has few entries.

A PSD block's stiffness takes `V` to `WVW`. So the entries of `A` at `(i, j)` and at `(k, l)` of one
block add `WᵢₖWⱼₗ + WᵢₗWⱼₖ` to it, and no product of matrices is needed. A zero or non-negative row
is a block of order 1. See K. Fujisawa, M. Kojima and K. Nakata, "Exploiting sparsity in primal-dual
interior-point methods for semidefinite programming", Mathematical Programming, 1997.

With a few blocks that matrix is full, and `gram` takes all pairs of entries. With many it is
sparse, and `factor` takes the pairs that a `Listed` matrix names.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.cones import Cones
from osop_jax.cones.geometry import Geometry, geometry_of
from osop_jax.cones.polyhedral import Equalities, Orthant
from osop_jax.cones.psd import Congruence, SemidefiniteBatch
from osop_jax.linalg import Matrix, Sparse
from osop_jax.linalg.solvers.sparse import SparseSolver
from osop_jax.linalg.sparse_matrix import coordinates
from osop_jax.linalg.vectors import add_at, take
from osop_jax.programs.conic.form import ConicForm
from osop_jax.programs.derivative import BlockSolve

_MOST_ENTRIES = 4096  # Their pairs then take 128 MB.
_MOST_LISTED = 2**22  # Likewise, with their indices and the host's copy.
_CUBES_PER_PAIR = 40  # A pair costs about as much as this much of `order³` in a congruence.


def _allows_pairs(cones: Cones) -> bool:
    kinds = Equalities | Orthant | SemidefiniteBatch
    return all(isinstance(batch, kinds) for batch in geometry_of(cones).batches)


def pays(program: ConicForm) -> bool:
    """Whether the cones allow `gram`, and it costs less than a congruence for each column."""
    A = program.solver.A
    if not (isinstance(A, Sparse) and _allows_pairs(program.cones)):
        return False
    cubes = A.shape[1] * sum(order**3 for order in program.cones.psd_orders)
    return A.values.size <= _MOST_ENTRIES and _CUBES_PER_PAIR * A.values.size**2 <= cubes


class _Entries(NamedTuple):
    """Entries of `A`, each as the matrix `(u·eᵢeⱼᵀ + ū·eⱼeᵢᵀ)/√2` in its block.

    Attributes:
        start, order: Where the block's `W` starts among all of them, and its order.
    """

    start: Array
    order: Array
    i: Array
    j: Array
    u: Array

    @classmethod
    def of(cls, program: ConicForm, rows: Array, values: Array) -> "_Entries":
        start, order, i, j = take(jnp.asarray(_places(program.geometry)), rows).T
        u = jnp.where(i == j, 0.5**0.5 * values, values)
        if program.cones.complex_psd:
            u = jnp.where(i > j, 1j * u, u)
        return cls(start, order, i, j, u)


def _places(geometry: Geometry) -> np.ndarray:
    """For each row: where its block's `W` starts among all of them, its order, `i` and `j`."""
    tables = []
    first = 0
    for batch in geometry.batches:
        is_matrix = isinstance(batch, SemidefiniteBatch)
        order, entries = (batch.order, batch.entries) if is_matrix else (1, (0, 0))  # type: ignore[attr-defined]
        starts = first + order**2 * np.arange(len(batch.rows))[:, None]
        first += order**2 * len(batch.rows)
        table = np.stack(np.broadcast_arrays(batch.rows, starts, order, *entries))
        tables.append(table[:, batch.rows >= 0])
    joined = np.concatenate(tables, axis=1)
    return joined[1:, np.argsort(joined[0])].T.astype(np.int32)


def _stiffness(roots: Sequence[Any], a: _Entries, b: _Entries) -> Array:
    """What each pair adds, at an interior point. The two entries must be of one block."""
    matrices = [root.W if isinstance(root, Congruence) else root.factors for root in roots]
    W = jnp.concatenate([matrix.ravel() for matrix in matrices])

    def at(row: Array, column: Array) -> Array:
        return take(W, a.start + a.order * row + column)

    across = b.u * at(a.j, b.i) * jnp.conj(at(a.i, b.j))
    along = jnp.conj(b.u) * at(a.j, b.j) * jnp.conj(at(a.i, b.i))
    return jnp.real(a.u * (across + along))


def gram(program: ConicForm, roots: Sequence[Any], row_weights: Array) -> Array:
    """`AᵀTᵀ diag(row_weights) TA`, for the roots of an interior point."""
    A: Any = program.A.with_entries()
    entries = _Entries.of(program, A.rows, A.values * jnp.sqrt(take(row_weights, A.rows)))
    same_block = entries.start[:, None] == entries.start
    down = _Entries(*(v[:, None] for v in entries))
    across = _Entries(*(jnp.where(same_block, v, 0) for v in entries))
    n = A.shape[1]
    return add_at(add_at(_stiffness(roots, down, across), A.cols, n).T, A.cols, n)


@pytree
class Listed(Sparse):
    """An `A` that is sorted by rows, with a list of the pairs of entries that share a PSD block.

    Attributes:
        pairs: The places of the two entries. A pair comes once, and an entry pairs with itself.
        linear: How many entries lie in zero and non-negative rows.
    """

    pairs: Any = None
    linear: int = static(default=0)


def listed(A: Sparse, cones: Cones) -> Sparse:
    """A matrix on the host that is sorted by rows, as a `Listed` one if the cones allow that."""
    linear = int(np.searchsorted(A.rows, cones.zero + cones.nonnegative))
    blocks = cones.blocks[A.rows[linear:]]
    # An entry pairs with those from itself to the end of its block.
    counts = np.searchsorted(blocks, blocks, side="right") - np.arange(blocks.size)
    if not _allows_pairs(cones) or counts.sum() > _MOST_LISTED:
        return A
    first = np.repeat(np.arange(linear, A.rows.size), counts)
    second = first + np.arange(first.size) - np.repeat(np.cumsum(counts) - counts, counts)
    return Listed(**vars(A), pairs=np.stack([first, second]).astype(np.int32), linear=linear)


def is_listed(program: ConicForm, roots: Sequence[Any] = ()) -> bool:
    """Whether `factor` serves the program, at these roots or else at an interior point."""
    is_interior = all(root.factors is None for root in roots if isinstance(root, Congruence))
    return is_interior and isinstance(program.solver.A, Listed)


def factor(
    program: ConicForm, roots: Sequence[Any], rows: Matrix, shift: Any, weights: Array
) -> BlockSolve:
    """Factor the system of `newton_system`, whose `TA` is `rows`, and return its solve.

    The PSD blocks are condensed. The other rows stay, since a long one would fill the matrix.
    """
    A: Any = program.A.with_entries()
    Q = coordinates(program.Q.with_entries())  # type: ignore[arg-type]
    entries = _Entries.of(program, A.rows, A.values)
    a, b = (_Entries(*(take(v, places) for v in entries)) for places in A.pairs)
    columns = take(A.cols, A.pairs)
    # The solver reads one triangle. Only on the diagonal does a pair meet its mirror image.
    is_mirrored = (columns[0] == columns[1]) & (A.pairs[0] != A.pairs[1])
    terms = jnp.where(is_mirrored, 2, 1) * _stiffness(roots, a, b)
    top = Sparse(
        jnp.concatenate([Q.values, terms]),
        jnp.concatenate([Q.rows, jnp.maximum(*columns)]),
        jnp.concatenate([Q.cols, jnp.minimum(*columns)]),
        Q.shape,
    )

    kept = program.cones.zero + program.cones.nonnegative
    own_rows = A.rows[: A.linear]
    scales = program.geometry.apply(roots, jnp.ones_like(program.b))
    values = take(scales, own_rows) * A.values[: A.linear]
    solver = SparseSolver.of(top, Sparse(values, own_rows, A.cols[: A.linear], (kept, A.shape[1])))
    factors = solver.factor(jnp.full_like(program.q, shift), weights[:kept])

    def solve(r: Array, t: Array) -> tuple[Array, Array]:
        x, z = solver.solve(factors, r + rows.apply_transpose(t.at[:kept].set(0)), t[:kept])
        return x, jnp.concatenate([z, (rows.apply(x) - t)[kept:]])

    return solve
