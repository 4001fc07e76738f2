"""Cones that users define."""

import abc
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from osop_jax.cones.base import Group, Linear
from osop_jax.cones.padding import Padding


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
