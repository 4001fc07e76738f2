"""Several operators on one input."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.linalg.maps import LinearMap, Shape, as_map


@pytree
class Stack(LinearMap):
    """The outputs of the parts on a new first axis, or end to end if their shapes differ."""

    parts: tuple[LinearMap, ...]

    @property
    def input_shape(self) -> Shape:
        return self.parts[0].input_shape

    @property
    def output_shape(self) -> Shape:
        if self._alike:
            return (len(self.parts), *self.parts[0].output_shape)
        return (sum(part.shape[0] for part in self.parts),)

    @property
    def _alike(self) -> bool:
        return len({part.output_shape for part in self.parts}) == 1

    @property
    def is_complex(self) -> bool:
        return any(part.is_complex for part in self.parts)

    def apply(self, x: Array) -> Array:
        images = _in_one_type([part.apply(x) for part in self.parts])
        if self._alike:
            return jnp.stack(images)
        return jnp.concatenate([image.ravel() for image in images])

    def apply_transpose(self, y: Array) -> Array:
        ends = list(itertools.accumulate(part.shape[0] for part in self.parts))
        pieces = list(y) if self._alike else jnp.split(y, ends[:-1])
        images = [
            part.apply_transpose(piece.reshape(part.output_shape))
            for part, piece in zip(self.parts, pieces, strict=True)
        ]
        return functools.reduce(jnp.add, _in_one_type(images))

    def magnitude(self) -> LinearMap | None:
        bounds = tuple(bound for part in self.parts if (bound := part.magnitude()))
        return Stack(bounds) if len(bounds) == len(self.parts) else None

    def norm_bound(self) -> Any:
        bounds = [part.norm_bound() for part in self.parts]
        if any(bound is None for bound in bounds):
            return None
        return functools.reduce(jnp.hypot, bounds)


def _in_one_type(arrays: list[Array]) -> list[Array]:
    dtype = np.result_type(*(array.dtype for array in arrays))
    return [array.astype(dtype) for array in arrays]


def stack(operators: Sequence[Any]) -> LinearMap:
    """`x ↦ (K₁x, K₂x, …)`, for operators or matrices that take one shape.

    Outputs of one shape are stacked on a new first axis. Otherwise they are flattened, and joined
    into one vector.
    """
    if not isinstance(operators, list | tuple) or not operators:
        raise TypeError("`operators` must be a list of one or more operators or matrices.")
    parts = tuple(as_map(part, f"operators[{index}]") for index, part in enumerate(operators))
    shapes = [part.input_shape for part in parts]
    if len(set(shapes)) > 1:
        raise ValueError(f"Stacked operators must take one shape, but these take {shapes}.")
    return Stack(parts)
