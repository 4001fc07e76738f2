"""The zero cone and the non-negative orthant. Each row is a cone of its own."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.cones.base import Batch, Group, Linear, Move, ScaledPair
from osop_jax.linalg.vectors import fold


class Zero(Group):
    """`{0}`, whose dual is the whole line."""

    def __init__(self, count: int) -> None:
        self.lengths = np.ones(count, int)

    def nearest(self, v: Array, dual: bool) -> Array:
        return v if dual else jnp.zeros_like(v)

    def linearize(self, v: Array) -> Linear:
        return jnp.zeros_like

    def batches(self, first: int) -> list[Batch]:
        return [Equalities(first + np.arange(self.lengths.size)[:, None])]


class Nonnegative(Group):
    """`[0, ∞)`, which is its own dual."""

    def __init__(self, count: int) -> None:
        self.lengths = np.ones(count, int)

    def nearest(self, v: Array, dual: bool) -> Array:
        return jnp.maximum(v, 0)

    def linearize(self, v: Array) -> Linear:
        return lambda direction: jnp.where(v > 0, direction, 0)

    def batches(self, first: int) -> list[Batch]:
        return [Orthant(first + np.arange(self.lengths.size)[:, None])]


class Diagonal(NamedTuple):
    """A `Root` with one factor for each row."""

    factors: Array

    def apply(self, V: Array) -> Array:
        return self.factors * V

    def transposed(self, V: Array) -> Array:
        return self.factors * V


class Equalities(Batch):
    """Rows with no slack and a free multiplier. No root is stiff enough, so `scale` leaves them."""

    degree = 0

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows

    def centre(self) -> np.ndarray:
        return np.zeros(self.rows.shape)

    def shadow(self, Y: Array) -> Array:
        return jnp.zeros_like(Y)

    def scale(self, S: Array, Y: Array) -> ScaledPair:
        return ScaledPair(Diagonal(jnp.ones_like(S)), jnp.zeros_like(S), jnp.zeros_like(S))

    def follow(self, at: ScaledPair, move: Move) -> tuple[Array, Array]:
        return jnp.zeros((), at.point.dtype), jnp.zeros_like(at.point)

    def linearize(self, V: Array, softness: float) -> Diagonal:
        return Diagonal(jnp.full_like(V, softness**-0.5))

    def is_strict(self, S: Array, Y: Array, margin: Array) -> Array:
        return jnp.bool_(True)


class Orthant(Batch):
    """Non-negative rows, with the barrier `−log y`."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows
        self.degree = rows.size

    def centre(self) -> np.ndarray:
        return np.ones(self.rows.shape)

    def shadow(self, Y: Array) -> Array:
        return 1 / Y

    def scale(self, S: Array, Y: Array) -> ScaledPair:
        point = jnp.sqrt(S * Y)
        return ScaledPair(Diagonal(Y / point), point, 1 / point)

    def follow(self, at: ScaledPair, move: Move) -> tuple[Array, Array]:
        scaled_s = at.root.apply(move.s)
        shrink = jnp.maximum(-jnp.minimum(scaled_s, move.scaled_y), 0) * at.inverse
        return fold([shrink])[0], scaled_s * move.scaled_y * at.inverse

    def linearize(self, V: Array, softness: float) -> Diagonal:
        return Diagonal(jnp.where(V > 0, 0, jnp.full_like(V, softness**-0.5)))

    def is_strict(self, S: Array, Y: Array, margin: Array) -> Array:
        return margin < S + Y
