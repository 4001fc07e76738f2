"""Cones of many sizes, padded with zeros into a few batches.

The program grows with the number of batches, and that only with the logarithm of the sizes.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.cones.base import Linear
from osop_jax.linalg.vectors import take

# Padding may add half to a batch's work, and beyond that what one more batch would cost to launch.
_WASTE = 1.5
_LAUNCH = 512


def similar_sizes(sizes: np.ndarray, degree: int) -> list[np.ndarray]:
    """The indices of the cones in each batch, where a cone's work is `size**degree`."""
    distinct, counts = np.unique(sizes, return_counts=True)
    work = distinct.astype(float) ** degree
    batches = []
    end = len(distinct)
    while end:
        # Each entry is for the batch that runs from the largest size left down to one more size.
        padded = np.cumsum(counts[:end][::-1]) * work[end - 1]
        needed = np.cumsum((counts * work)[:end][::-1])
        start = end - 1 - np.flatnonzero(padded <= _WASTE * needed + _LAUNCH)[-1]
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
        self.is_reshape = len(rows) == 1 and np.array_equal(flat, np.arange(flat.size))

    def split(self, v: Array) -> list[Array]:
        """The batches."""
        if self.is_reshape:
            return [v.reshape(self.rows[0].shape)]
        padded = jnp.append(v, jnp.zeros(1, v.dtype))
        return [take(padded, batch % padded.size) for batch in self.rows]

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
