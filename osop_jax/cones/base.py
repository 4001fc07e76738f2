"""What `Cones` asks of each kind of cone."""

import abc
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.functions.base import full_precision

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


def unit_for(largest: Array) -> Array:
    """The unit for a cone with this largest entry. It is NaN if that entry is not finite."""
    # Both the unit and its reciprocal must be normal numbers.
    tiny = float(jnp.finfo(largest.dtype).tiny)
    unit = jnp.where(largest == 0, 1, jnp.clip(largest, tiny, 1 / tiny))
    return jnp.where(jnp.isfinite(largest), unit, jnp.nan)
