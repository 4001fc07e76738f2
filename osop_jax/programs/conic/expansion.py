"""The Newton system as a sparse quasi-definite matrix.

A narrow cone mixes its rows, so each entry of `A` is spread over all the rows of its cone. A wide
second-order cone would fill the matrix that way. Its stiffness is a multiple of the identity but
for two directions, so it gets one more row for the stiff one and one more variable for the soft.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.cones.base import Batch
from osop_jax.cones.geometry import Geometry
from osop_jax.cones.second_order import Arrow, SecondOrderBatch
from osop_jax.core.arrays import divide
from osop_jax.linalg import Matrix, Sparse
from osop_jax.linalg.solvers.sparse import SparseSolver
from osop_jax.linalg.sparse_matrix import coordinates
from osop_jax.linalg.vectors import take
from osop_jax.programs.conic.form import ConicForm

NARROW = 6
"""Up to this many rows, a cone's full block costs little."""

_NARROW_SECOND_ORDER = 4  # Up to here a full block is smaller than the expansion.
_MOST_ENTRIES = 2 * 10**7  # As for any sparse factorisation.


def _is_expanded(batch: Batch) -> bool:
    return isinstance(batch, SecondOrderBatch) and batch.rows.shape[1] > _NARROW_SECOND_ORDER


def width(geometry: Geometry) -> int:
    """The most rows that one entry of `A` is spread over."""
    return max((2 if _is_expanded(b) else b.rows.shape[1] for b in geometry.batches), default=1)


def fits(program: ConicForm) -> bool:
    """Whether the matrix is small enough to factor."""
    entries = max(leaf.size for leaf in jax.tree.leaves(program.solver.A))
    return max(entries, program.cones.size) * width(program.geometry) <= _MOST_ENTRIES


class _Stencil(NamedTuple):
    """For each entry of a batch, the rows that it is spread over, and with what factors."""

    targets: np.ndarray
    factors: Array

    def widened(self, width: int) -> "_Stencil":
        """The same with one entry to a line, padded to a width with zero factors."""
        own = self.targets.shape[-1]
        padding = (0, 0), (0, width - own)
        targets = np.pad(self.targets.reshape(-1, own), padding, mode="edge")
        return _Stencil(targets, jnp.pad(self.factors.reshape(-1, own), padding))


def _full_stencil(root: Any, places: np.ndarray, dtype: Any) -> _Stencil:
    count, size = places.shape
    unit_vectors = jnp.broadcast_to(jnp.eye(size, dtype=dtype)[:, None, :], (size, count, size))
    factors = jax.vmap(root.apply, out_axes=1)(unit_vectors)
    return _Stencil(np.broadcast_to(places[:, None, :], factors.shape), factors)


def _arrow_stencil(root: Arrow, places: np.ndarray, extra_rows: np.ndarray) -> _Stencil:
    excess = jnp.sqrt(jnp.maximum(root.stiff**2 - root.across**2, 0))
    factors = jnp.broadcast_arrays(root.across, excess * root.eigenvectors()[1])
    return _Stencil(np.stack(np.broadcast_arrays(places, extra_rows), -1), jnp.stack(factors, -1))


def _matrix(program: ConicForm, roots: Sequence[Any]) -> tuple[Sparse, list[Array]]:
    """The expanded `TA`, and the curvatures of the extra variables."""
    geometry = program.geometry
    A = coordinates(program.A.with_entries())  # type: ignore[arg-type]
    n = A.shape[1]
    stencils = []
    pieces: list[tuple[Any, Any, Any]] = []
    curvatures = []
    first = 0
    extras = 0
    for batch, root in zip(geometry.batches, roots, strict=True):
        places = first + np.arange(batch.rows.size).reshape(batch.rows.shape)
        first += places.size
        if not _is_expanded(batch):
            stencils.append(_full_stencil(root, places, A.dtype))
            continue
        extra = extras + np.arange(len(places))[:, None]
        extras += len(places)
        stencils.append(_arrow_stencil(root, places, geometry.padded_size + extra))
        # Minimising over the extra variable leaves this share of the stiffness in its direction.
        share = jnp.minimum(divide(root.soft, root.across, 1) ** 2, 1)
        relief = jnp.sqrt(1 - share) * root.eigenvectors()[0]
        pieces.append((relief, places, np.broadcast_to(n + extra, places.shape)))
        curvatures.append(share.ravel())

    targets, factors = zip(*(s.widened(width(geometry)) for s in stencils), strict=True)
    held = np.concatenate([batch.rows.ravel() for batch in geometry.batches])
    place_of_row = np.argsort(held, kind="stable")[np.sum(held < 0) :].astype(np.int32)
    source = take(jnp.asarray(place_of_row), A.rows)
    values = take(jnp.concatenate(factors), source) * A.values[:, None]
    rows = take(jnp.asarray(np.concatenate(targets), jnp.int32), source)
    pieces.append((values, rows, jnp.broadcast_to(A.cols[:, None], rows.shape)))
    values, rows, cols = (jnp.concatenate([p[k].ravel() for p in pieces]) for k in range(3))
    shape = geometry.padded_size + extras, n + extras
    return Sparse(values, rows.astype(jnp.int32), cols.astype(jnp.int32), shape), curvatures


def factor(
    program: ConicForm, roots: Sequence[Any], rows: Matrix, shift: Any, weights: Array
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """Factor the system of `newton_system`, whose `TA` is `rows`, and return its solve."""
    m, n = rows.shape
    matrix, curvatures = _matrix(program, roots)
    extras = matrix.shape[1] - n
    Q = coordinates(program.Q.with_entries())  # type: ignore[arg-type]
    solver = SparseSolver.of(Sparse(Q.values, Q.rows, Q.cols, (n + extras,) * 2), matrix)
    # No pivot of an extra variable may be zero.
    diagonal = [jnp.full(n, shift, Q.dtype), *(c + jnp.finfo(Q.dtype).eps for c in curvatures)]
    all_weights = jnp.pad(weights, (0, extras), constant_values=1)
    factors = solver.factor(jnp.concatenate(diagonal), all_weights)
    if not extras:
        return lambda r, t: solver.solve(factors, r, t)
    batches = program.geometry.batches
    expanded = np.concatenate([np.full(b.rows.size, _is_expanded(b)) for b in batches])

    def solve(r: Array, t: Array) -> tuple[Array, Array]:
        """The matrix has no `z` for an expanded cone, so that is eliminated here."""
        r = r + rows.apply_transpose(jnp.where(expanded, t, 0))
        t_left = jnp.where(expanded, 0, t)
        x, z = solver.solve(factors, jnp.pad(r, (0, extras)), jnp.pad(t_left, (0, extras)))
        return x[:n], jnp.where(expanded, rows.apply(x[:n]) - t, z[:m])

    return solve
