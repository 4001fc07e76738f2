"""Cones that users define.

They have a projection, and no barrier.
"""

import abc
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.cones.base import Batch, Blocks, Group, Linear, Padding, root_stiffness
from osop_jax.linalg.vectors import probe_vector


class Cone(abc.ABC):
    """A closed convex cone of your own, for `Cones(custom=[...])`.

    Make the subclass a frozen dataclass, so that equal cones share one batch and one compiled
    program. The dual cone and all derivatives follow from `project`.

    Attributes:
        size: The number of rows.
    """

    size: int

    @abc.abstractmethod
    def project(self, v: Array) -> Array:
        """The nearest point of the cone to a vector, in JAX operations with finite derivatives."""


class Custom(Group):
    """Users' cones, with one batch for each set of equal ones."""

    def __init__(self, cones: Sequence[Cone]) -> None:
        self.lengths = np.array([cone.size for cone in cones])
        starts: dict[Cone, list[int]] = {}
        for cone, start in zip(cones, np.cumsum(self.lengths) - self.lengths, strict=True):
            starts.setdefault(cone, []).append(start)
        self.distinct = list(starts)
        self.padding = Padding([np.add.outer(starts[c], np.arange(c.size)) for c in self.distinct])

    def nearest(self, v: Array, dual: bool) -> Array:
        return v + self._project(-v) if dual else self._project(v)

    def linearize(self, v: Array) -> Linear:
        return jax.linearize(self._project, v)[1]

    def batches(self, first: int) -> list[Batch]:
        pairs = zip(self.padding.rows, self.distinct, strict=True)
        return [CustomBatch(first + rows.astype(int), cone) for rows, cone in pairs]

    def _project(self, v: Array) -> Array:
        points = []
        for cone, batch in zip(self.distinct, self.padding.split(v), strict=True):
            point = jax.vmap(cone.project)(batch)
            if point.shape != batch.shape:
                raise ValueError(
                    f"{type(cone).__name__}.project must return the shape ({cone.size},) that it "
                    f"is given, but returns {point.shape[1:]}."
                )
            points.append(point.astype(v.dtype))
        return self.padding.join(points)


class CustomBatch(Batch):
    """Copies of one cone."""

    degree = 0
    has_barrier = False

    def __init__(self, rows: np.ndarray, cone: Cone) -> None:
        self.rows = rows
        self.cone = cone

    def _jacobians(self, V: Array) -> Array:
        return jax.vmap(jax.jacfwd(self.cone.project))(V).astype(V.dtype)

    def linearize(self, V: Array, softness: float) -> Blocks:
        values, vectors = jnp.linalg.eigh(self._jacobians(V))
        return Blocks(root_stiffness(values, softness)[:, :, None] * vectors.mT)

    def is_strict(self, S: Array, Y: Array, margin: Array) -> Array:
        """Whether the Jacobian is about the same on both sides. At a kink it jumps by about 1."""
        nudge = margin * probe_vector(S.shape[1], S.dtype)
        jump = self._jacobians(S - Y + nudge) - self._jacobians(S - Y - nudge)
        return jnp.sum(jump**2, axis=(1, 2)) < 0.1
