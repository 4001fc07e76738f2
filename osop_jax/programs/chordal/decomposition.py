"""The program whose PSD blocks are the cliques of the user's, and the maps between the two.

A matrix with a chordal pattern is semidefinite just if it is a sum of semidefinite matrices on the
cliques. So an entry gets a row in each clique that holds it. The last of those "owns" the entry and
has its data, and a new variable passes a share from each to the next. The multipliers of those rows
are then equal, and give a partial matrix that has a semidefinite completion.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.cones import Cones
from osop_jax.cones.geometry import geometry_of
from osop_jax.cones.psd import SemidefiniteBatch, adjoint, to_vector
from osop_jax.core.arrays import epsilon
from osop_jax.linalg import Sparse
from osop_jax.linalg.vectors import add_at, fold, take
from osop_jax.programs.equilibration import Sizes

# A clique's multiplier is semidefinite but for this many roundings of its typical entry.
_ROUNDINGS = 32
_FLOOR = 1e-100  # On a diagonal, so that even a matrix of zeros has a Cholesky factor.


class Places(NamedTuple):
    """Where a batch of cliques lies among the entries of all the blocks, each in its `sequence`.

    Attributes:
        entries: The place of each entry of each clique. Padding has the place after the last.
        pivots: The same, with that place too in the rows of the separators.
        outwards: The order of each clique's indices in which its separator comes first.
    """

    entries: Any
    pivots: Any
    outwards: Any


@pytree
class Decomposition:
    """The arrays that tie the program of cliques to the user's. They depend on the pattern alone.

    Attributes:
        whole, cones: The user's cones, and those of the cliques.
        A: The pattern of the new matrix. Its values are indices: into the user's values, followed
            by 1 and −1.
        source: For each new row, the user's row that it has a share of.
        owner: For each of the user's rows, the new one that owns it. Off the pattern it is another
            of the same block.
        links: For each new variable, the row that it takes a share from.
        chains: For each new variable, the first that passes on the same entry.
        sequences: For each batch of the user's blocks, their `Cliques.sequence`.
    """

    whole: Cones
    cones: Cones
    A: Sparse
    source: Any
    owner: Any
    links: Any
    chains: Any
    sequences: list[Any]
    places: list[Places]

    def owned(self, v: Array) -> Array:
        """A vector of the user's rows in the new ones. Those that own nothing get zero."""
        return take(v, self.source).at[self.links].set(0)

    def total(self, v: Array) -> Array:
        """For each of the user's rows, the sum of its shares."""
        return add_at(v, self.source, self.whole.size)

    def partial(self, y: Array, sizes: Sizes) -> Array:
        """The user's multipliers on the pattern, and zero off it, such that a completion exists.

        The cliques agree only as far as the solve has converged. So each entry takes its owner's
        value, and the diagonal is raised until it dominates what that changed in any clique.
        """
        geometry = geometry_of(self.cones)
        units = sizes.units.rows / sizes.units.cost
        y = y / take(units, self.source)
        agreed = self.total(y.at[self.links].set(0))
        rounding = _ROUNDINGS * epsilon(y) * jnp.sqrt(geometry.mean(y**2))
        rows = self.cones.psd_rows
        changes = (jnp.abs(take(agreed, self.source) - y) + rounding)[rows]
        # Of a change's two diagonal entries, the larger bears more of it.
        first, second = (axis[rows] for axis in geometry.axes[:2])
        levels = jnp.abs(y) + sizes.costs.least
        tilt = jnp.sqrt(take(levels, first) / take(levels, second))
        radii = add_at(changes * tilt, first, y.size) + add_at(changes / tilt, second, y.size)
        return units * (agreed + jnp.zeros_like(agreed).at[self.source].max(radii))

    def completed(self, partial: Array, units: Array) -> tuple[Array, Array]:
        """The completion of largest determinant, and whether it is semidefinite to rounding.

        Its inverse is `MᴴM` for a triangular `M` with the chordal pattern. The rows of `M` are
        those of the pivots, in the inverse of each clique's Cholesky factor.

        Args:
            units: The factors that equilibrate the user's rows.
        """
        given = partial / units
        blocks = self._blocks(given)
        known = _flat(blocks)
        flat = _flat([_identities(block) for block in blocks])
        for places in self.places:
            entries, pivots = (_permuted(p, places.outwards) for p in places[:2])
            eye = _identities(entries, known.dtype)
            clique = jnp.where(entries == known.size - 1, eye, take(known, entries) + _FLOOR * eye)
            flat = flat.at[pivots].set(_inverse(jnp.linalg.cholesky(clique)))
        roots = map(_inverse, _shaped(flat, blocks))
        orders = (jnp.argsort(sequence) for sequence in self.sequences)
        matrices = [_permuted(V @ adjoint(V), k) for V, k in zip(roots, orders, strict=True)]
        found = _with_matrices(self.whole, given, matrices)

        # The point was tested with the given entries, so those stay.
        error, size = fold([take(found - given, self.source), given])
        is_sound = error <= epsilon(size) ** 0.5 * size + 2 * _FLOOR
        return (units * jnp.nan_to_num(found)).at[self.source].set(partial[self.source]), is_sound

    def shares(self, s: Array, rounding: float) -> tuple[Array, Array]:
        """A semidefinite share of the user's slack for each clique, and the new variables.

        The slack is `RᴴR` for a triangular `R` with the chordal pattern, and a clique takes the
        rows of its pivots. A block that has no such factor stays with the owners.
        """
        margin = max(_ROUNDINGS * rounding, epsilon(s) ** 0.75)

        def root(S: Array) -> Array:
            lifted = jnp.flip(S + (margin * S + _FLOOR) * _identities(S), (1, 2))
            return adjoint(jnp.flip(jnp.linalg.cholesky(lifted), (1, 2)))

        flat = _flat([root(block) for block in self._blocks(s)])
        roots = [take(flat, places.pivots) for places in self.places]
        owned = self.owned(s)
        shares = _with_matrices(self.cones, owned, [adjoint(R) @ R for R in roots])
        is_found = jnp.isfinite(geometry_of(self.cones).mean(shares))
        shares = jnp.where(is_found, shares, owned)
        taken = take(shares, self.links)
        sums = jnp.cumsum(taken)
        return shares, take(sums - taken, self.chains) - sums

    def _blocks(self, v: Array) -> list[Array]:
        """The batches of the user's PSD blocks, each block in its sequence."""
        geometry = geometry_of(self.whole)
        batches = zip(geometry.batches, geometry.split(v), strict=True)
        found = [b.filled(V, 1) for b, V in batches if isinstance(b, SemidefiniteBatch)]
        return list(map(_permuted, found, self.sequences))


def _with_matrices(cones: Cones, v: Array, matrices: list[Array]) -> Array:
    """A vector with other matrices in its batches of PSD blocks."""
    geometry = geometry_of(cones)
    parts = geometry.split(v)
    places = [k for k, b in enumerate(geometry.batches) if isinstance(b, SemidefiniteBatch)]
    for k, batch, X in zip(places, psd_batches(cones), matrices, strict=True):
        parts[k] = to_vector(X if batch.hermitian else X.real, hermitian=batch.hermitian)
    return geometry.join(parts)


def psd_batches(cones: Cones) -> list[SemidefiniteBatch]:
    """The batches that hold PSD blocks."""
    return [batch for batch in geometry_of(cones).batches if isinstance(batch, SemidefiniteBatch)]


def _flat(batches: list[Array]) -> Array:
    """All the entries, and a zero after them for padding."""
    return jnp.pad(jnp.concatenate([batch.ravel() for batch in batches]), (0, 1))


def _shaped(flat: Array, batches: list[Array]) -> list[Array]:
    parts = jnp.split(flat, np.cumsum([batch.size for batch in batches]))
    return [part.reshape(batch.shape) for part, batch in zip(parts[:-1], batches, strict=True)]


def _permuted(X: Array, order: Array) -> Array:
    by_rows = jnp.take_along_axis(X, order[:, :, None], 1, mode="promise_in_bounds")
    return jnp.take_along_axis(by_rows, order[:, None, :], 2, mode="promise_in_bounds")


def _identities(like: Array, dtype: Any = None) -> Array:
    return jnp.broadcast_to(jnp.eye(like.shape[1], dtype=dtype or like.dtype), like.shape)


def _inverse(lower: Array) -> Array:
    return solve_triangular(lower, _identities(lower), lower=True)
