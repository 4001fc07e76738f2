"""What each kind of cone provides: a `Group` to project, and `Batch`es for Newton's steps."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.functions.base import full_precision
from osop_jax.linalg.vectors import take

Linear = Callable[[Array], Array]


class Group(abc.ABC):
    """All the cones of one kind. They fill consecutive rows, and are projected together."""

    lengths: np.ndarray
    """The number of rows in each cone."""

    @abc.abstractmethod
    def nearest(self, v: Array, dual: bool) -> Array:
        """The projection onto the cones, or onto their duals. It is never differentiated."""

    @abc.abstractmethod
    def linearize(self, v: Array) -> Linear:
        """The Jacobian of the projection onto the cones."""

    @abc.abstractmethod
    def batches(self, first: int) -> list["Batch"]:
        """The cones in batches, if their rows start at `first`."""

    def tangent(self, v: Array, direction: Array) -> Array:
        """That Jacobian times a direction, in a form that has derivatives in `v` too."""
        return self.linearize(v)(direction)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@full_precision
def project(group: Group, dual: bool, v: Array) -> Array:
    """The projection, with derivatives that never pass through a root-finder or an `eigh`."""
    return group.nearest(v, dual)


@project.defjvp
@full_precision
def _project_rule(
    group: Group, dual: bool, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (v,) = primals
    (direction,) = tangents
    point = project(group, dual, v)
    if dual:  # By Moreau's decomposition, the point is `v + Π(−v)`.
        return point, direction - group.tangent(-v, direction)
    return point, group.tangent(v, direction)


class Root(Protocol):
    """A linear map `T` on each cone, where `TᵀT` is the stiffness: `−dy/ds` in a Newton step."""

    def apply(self, V: Array) -> Array:
        """`T v`."""

    def transposed(self, V: Array) -> Array:
        """`Tᵀv`."""


class Blocks(NamedTuple):
    """A `Root` as one small matrix for each cone."""

    matrices: Array

    def apply(self, V: Array) -> Array:
        return jnp.sum(self.matrices * V[:, None, :], axis=2)

    def transposed(self, V: Array) -> Array:
        return jnp.sum(self.matrices * V[:, :, None], axis=1)


class ScaledPair(NamedTuple):
    """An interior pair `(s, y)` under a `Root` that takes both to one point: `Ts = T⁻ᵀy`.

    Attributes:
        inverse: `T` times the `shadow` of `y`. On the central path `point` is `μ` times this.
        kept: What else the batch keeps for `Batch.follow`.
    """

    root: Any
    point: Array
    inverse: Array
    kept: Any = None


class Move(NamedTuple):
    """A direction from an interior pair. `scaled_y` is `T⁻ᵀy`."""

    s: Array
    y: Array
    scaled_y: Array


class Batch:
    """Cones of one kind, padded with zeros to one width. Its arrays have a row for each cone.

    Attributes:
        rows: The row of the program that each entry holds, or −1 for padding.
        degree: The sum of the barriers' parameters. On the central path `sᵀy` is `μ` times this.
    """

    rows: np.ndarray
    degree: int
    has_barrier = True

    def centre(self) -> np.ndarray:
        """A point well inside the dual cones."""
        raise NotImplementedError

    def shadow(self, Y: Array) -> Array:
        """Minus the gradient of the dual cones' barrier. On the central path it is `s/μ`."""
        raise NotImplementedError

    def scale(self, S: Array, Y: Array) -> ScaledPair:
        """The scaling of an interior pair."""
        raise NotImplementedError

    def follow(self, at: ScaledPair, move: Move) -> tuple[Array, Array]:
        """One over the longest step that stays inside, and Mehrotra's correction under `T`."""
        raise NotImplementedError

    def linearize(self, V: Array, softness: float) -> Root:
        """The root of `(I − J)(J + softness·(I − J))⁻¹`, for the projection's Jacobian `J`."""
        raise NotImplementedError

    def is_strict(self, S: Array, Y: Array, margin: Array) -> Array:
        """Whether each complementary pair is strictly so, by a margin."""
        raise NotImplementedError


def root_stiffness(eigenvalues: Array, softness: float) -> Array:
    """What `Batch.linearize` makes of each eigenvalue of the Jacobian."""
    kept = jnp.clip(eigenvalues, 0, 1)
    return jnp.sqrt((1 - kept) / (kept + softness * (1 - kept)))


def inner(U: Array, V: Array) -> Array:
    """The inner product for each cone, as a column."""
    return jnp.sum(U * V, axis=-1, keepdims=True)


# Padding may add half to a batch's work, and beyond that what one more batch would cost to launch.
_WASTE = 1.5
_LAUNCH = 512


def similar_sizes(sizes: np.ndarray, degree: int, most: float = np.inf) -> list[np.ndarray]:
    """The indices of the cones in each batch, where a cone's work is `size**degree`.

    If there would be more than `most` batches, more padding is allowed.
    """
    launch = _LAUNCH
    while len(batches := _batches(sizes, degree, launch)) > most:
        launch *= 2
    return batches


def _batches(sizes: np.ndarray, degree: int, launch: int) -> list[np.ndarray]:
    distinct, counts = np.unique(sizes, return_counts=True)
    work = distinct.astype(float) ** degree
    batches = []
    end = len(distinct)
    while end:
        # Each entry is for the batch that runs from the largest size left down to one more size.
        padded = np.cumsum(counts[:end][::-1]) * work[end - 1]
        needed = np.cumsum((counts * work)[:end][::-1])
        start = end - 1 - np.flatnonzero(padded <= _WASTE * needed + launch)[-1]
        batches.append(np.flatnonzero((sizes >= distinct[start]) & (sizes <= distinct[end - 1])))
        end = start
    return batches


def moved(rows: np.ndarray, shift: int) -> np.ndarray:
    """A batch's rows, so much further on. Padding stays -1."""
    return np.where(rows < 0, -1, rows.astype(int) + shift)


class Padding:
    """Moves a vector's entries into batches and back.

    Args:
        rows: For each batch, the row that each of its entries holds, or -1 for padding.
    """

    def __init__(self, rows: Sequence[np.ndarray]) -> None:
        self.rows: list[Any] = [batch.astype(np.int32) for batch in rows]
        flat = np.concatenate([batch.ravel() for batch in self.rows])
        held = np.flatnonzero(flat >= 0)
        self.places: Any = np.empty(flat.max() + 1, np.int32)
        self.places[flat[held]] = held
        # Padding reads a zero after the last row. Made once, these are one constant of a program.
        self._sources = [batch % (self.places.size + 1) for batch in self.rows]
        self.is_reshape = len(rows) == 1 and np.array_equal(flat, np.arange(flat.size))

    def split(self, v: Array) -> list[Array]:
        """The batches."""
        if self.is_reshape:
            return [v.reshape(self.rows[0].shape)]
        padded = jnp.append(v, jnp.zeros(1, v.dtype))
        return [take(padded, sources) for sources in self._sources]

    def join(self, batches: Sequence[Array]) -> Array:
        """The vector. A row that several entries hold is read from one of them."""
        flat = jnp.concatenate([batch.ravel() for batch in batches])
        return flat if self.is_reshape else take(flat, self.places)

    def map(self, function: Callable[..., Array], *vectors: Array) -> Array:
        """Apply a function to each batch of the vectors."""
        return self.join(list(map(function, *map(self.split, vectors))))

    def linearize(self, linearize: Callable[[Array], Linear], v: Array) -> Linear:
        """The Jacobian on vectors, from the one on each batch."""
        jacobians = [linearize(batch) for batch in self.split(v)]

        def apply(direction: Array) -> Array:
            pairs = zip(jacobians, self.split(direction), strict=True)
            return self.join([jacobian(batch) for jacobian, batch in pairs])

        return apply
