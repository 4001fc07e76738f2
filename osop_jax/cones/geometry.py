"""What Newton's methods need to know of cones: barriers, scalings and the spectra of Jacobians."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.cones.base import Batch, Move, Padding, Root, ScaledPair, moved
from osop_jax.cones.exponential import ExponentialBatch
from osop_jax.cones.polyhedral import Equalities
from osop_jax.cones.power import PowerBatch
from osop_jax.cones.product import Cones, groups_of
from osop_jax.cones.psd import SemidefiniteBatch
from osop_jax.cones.second_order import SecondOrderBatch
from osop_jax.linalg.vectors import take


class Axes(NamedTuple):
    """How the inside of each cone may be scaled, so that the cone stays itself. All are by row.

    Some rows are axes, which take any factors: a PSD block's diagonal, the `x` and `y` of a power
    cone, the `y` and `z` of an exponential one, and `t ± x₁` in a second-order one.

    Attributes:
        first, second, share: A row's factor is a weighted geometric mean of those of two axes.
        partner: The row that it is mixed with, if those two differ.
        rotation: ±1 in the two rows of a hyperbolic rotation.
        shear: 1 in the row of an exponential cone that gains a multiple of its partner.
    """

    first: Any
    second: Any
    share: Any
    partner: Any
    rotation: Any
    shear: Any


class Geometry:
    """The methods of `Batch`, on whole vectors.

    A `Root` takes a vector with one entry for each row to a "padded" one, which is all the batches
    laid end to end.
    """

    def __init__(self, cones: Cones) -> None:
        self.batches: list[Batch] = []
        self._kinds: list[tuple[slice, Padding]] = []
        first = 0
        for group in groups_of(cones):
            batches = group.batches(first)
            end = first + int(group.lengths.sum())
            padding = Padding([moved(batch.rows, -first) for batch in batches])
            self._kinds.append((slice(first, end), padding))
            self.batches += batches
            first = end
        if not self.batches:  # One empty batch spares every method a special case.
            self.batches = [Equalities(np.zeros((0, 1), int))]
        self.degree = sum(batch.degree for batch in self.batches)
        self.has_barrier = all(batch.has_barrier for batch in self.batches)
        self.padded_size = sum(batch.rows.size for batch in self.batches)

    @functools.cached_property
    def axes(self) -> Axes:
        """Each row of a custom cone takes the factor of its first."""
        size = sum(int(np.sum(batch.rows >= 0)) for batch in self.batches)
        # The place after the last takes what is written for padding.
        first, second, partner = np.tile(np.arange(size + 1, dtype=np.int32), (3, 1))
        share = np.full(size + 1, 0.5)
        rotation, shear = np.zeros((2, size + 1))
        for batch in self.batches:
            rows = batch.rows
            first[rows] = second[rows] = rows[:, :1]
            if isinstance(batch, SemidefiniteBatch):
                first[rows], second[rows] = (batch.squares[:, k, k] for k in batch.entries)
            elif isinstance(batch, SecondOrderBatch) and rows.shape[1] > 1:
                rows = rows[rows[:, 1] >= 0]
                second[rows] = rows[:, 1:2]
                partner[rows[:, :2]] = rows[:, 1::-1]
                rotation[rows[:, :2]] = 1, -1
            elif isinstance(batch, ExponentialBatch):
                sheared, axis = np.where(batch.group.is_dual, rows.T[1::-1], rows.T[:2])
                first[rows] = np.stack([axis, axis, rows[:, 2]], axis=1)
                second[rows] = rows[:, 2:]
                share[rows] = 1
                partner[rows[:, :2]] = rows[:, 1::-1]
                shear[sheared] = 1
            elif isinstance(batch, PowerBatch):
                second[rows] = rows[:, 1:2]
                share[rows[:, :2]] = 1, 0
                share[rows[:, 2]] = batch.group.alpha  # type: ignore[attr-defined]
        return Axes(*(v[:-1] for v in (first, second, share, partner, rotation, shear)))

    def from_axes(self, logarithms: Array) -> Array:
        """The logarithm of each row's factor, given those of the axes. Others are not read."""
        first, second, share, *_ = self.axes
        share = share.astype(logarithms.dtype)
        return share * take(logarithms, first) + (1 - share) * take(logarithms, second)

    def split(self, v: Array) -> list[Array]:
        """The batches of a vector."""
        if not self._kinds:
            return [v.reshape(0, 1)]
        return [part for rows, padding in self._kinds for part in padding.split(v[rows])]

    def join(self, parts: Sequence[Array]) -> Array:
        """The vector of the batches."""
        if not self._kinds:
            return parts[0].ravel()
        rest = iter(parts)
        return jnp.concatenate([p.join([next(rest) for _ in p.rows]) for _, p in self._kinds])

    def split_padded(self, v: Array) -> list[Array]:
        """The batches of a padded vector."""
        ends = np.cumsum([batch.rows.size for batch in self.batches])
        pairs = zip(self.batches, ends, strict=True)
        return [v[end - b.rows.size : end].reshape(b.rows.shape) for b, end in pairs]

    def _each(self, *vectors: Array) -> Iterator[tuple[Any, ...]]:
        return zip(self.batches, *map(self.split, vectors), strict=True)

    def mean(self, v: Array) -> Array:
        """For each row, the mean of `v` over its cone."""

        def spread(batch: Batch, V: Array) -> Array:
            if V.shape[1] == 1:
                return V
            shares = 1 / np.sum(batch.rows >= 0, axis=1, keepdims=True)
            means = jnp.sum(V, axis=1, keepdims=True) * shares.astype(v.dtype)
            return jnp.broadcast_to(means, V.shape)

        return self.join([spread(*pair) for pair in self._each(v)])

    def centre(self, dtype: Any) -> Array:
        """A point inside both the cones and their duals, which equals its own shadow."""
        rows = np.concatenate([batch.rows.ravel() for batch in self.batches])
        values = np.concatenate([batch.centre().ravel() for batch in self.batches])
        return jnp.asarray(values[rows >= 0][np.argsort(rows[rows >= 0])], dtype)

    def shadow(self, y: Array) -> Array:
        return self.join([batch.shadow(Y) for batch, Y in self._each(y)])

    def scale(self, s: Array, y: Array) -> list[ScaledPair]:
        return [batch.scale(S, Y) for batch, S, Y in self._each(s, y)]

    def follow(self, at: Sequence[ScaledPair], move: Move) -> tuple[Array, Array]:
        moves = map(Move, self.split(move.s), self.split(move.y), self.split_padded(move.scaled_y))
        found = [b.follow(own, part) for b, own, part in zip(self.batches, at, moves, strict=True)]
        rates, corrections = zip(*found, strict=True)
        return functools.reduce(jnp.maximum, rates), padded(corrections)

    def linearize(self, v: Array, softness: float) -> list[Root]:
        return [batch.linearize(V, softness) for batch, V in self._each(v)]

    def is_strict(self, s: Array, y: Array, margin: Array) -> Array:
        strict = [jnp.all(batch.is_strict(S, Y, margin)) for batch, S, Y in self._each(s, y)]
        return functools.reduce(jnp.logical_and, strict, jnp.bool_(True))

    def is_interior(self, s: Array) -> Array:
        """For each row, whether `s` is in the interior of its cone. No equality has one."""

        def spread(batch: Batch, S: Array) -> Array:
            none = jnp.zeros((), s.dtype)
            inside = batch.is_strict(S, jnp.zeros_like(S), none) if batch.degree else False
            return jnp.broadcast_to(jnp.reshape(inside, (-1, 1)), S.shape).astype(s.dtype)

        return self.join([spread(*pair) for pair in self._each(s)]) > 0

    def apply(self, roots: Sequence[Root], v: Array) -> Array:
        """`T v`, which is padded."""
        return padded([root.apply(V) for root, V in zip(roots, self.split(v), strict=True)])

    def transposed(self, roots: Sequence[Root], v: Array) -> Array:
        """`Tᵀv`, for a padded `v`."""
        pairs = zip(roots, self.split_padded(v), strict=True)
        return self.join([root.transposed(V) for root, V in pairs])

    def stiffness(self, roots: Sequence[Root], v: Array) -> Array:
        """`TᵀT v`."""

        def product(root: Any) -> Callable[[Array], Array]:
            return getattr(root, "stiffness", lambda V: root.transposed(root.apply(V)))

        return self.join([product(root)(V) for root, V in zip(roots, self.split(v), strict=True)])


def padded(parts: Sequence[Array]) -> Array:
    """The batches laid end to end."""
    return jnp.concatenate([part.ravel() for part in parts])


@functools.lru_cache(maxsize=16)
def geometry_of(cones: Cones) -> Geometry:
    """The geometry of a product of cones. Its index arrays are made once."""
    return Geometry(cones)
