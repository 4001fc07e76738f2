"""The operator interface, with its dense and matrix-free forms."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.tracing.closure import Closure
from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.linalg.maps import Derived, LinearMap, Shape, in_precision

# A mean of this many squares has a relative error of about a third, enough for a scaling.
_SKETCH_SIZE = 16
# The entries of a probe have the mean square 13/12.
_PROBE_NORMALISER = 12 / 13
# 2³² over the golden ratio, whose multiples put the seeds far apart.
_SEED_STRIDE = np.uint32(0x9E3779B9)
# The multipliers of MurmurHash3's last mixing step.
_MIXERS = (np.uint32(0x85EBCA6B), np.uint32(0xC2B2AE35))


def probe_vectors(
    count: int, size: int, dtype: Any, *, seed: Array | None = None, largest: float = 1.5
) -> Array:
    """Fixed vectors with entries spread over ±[0.5, largest], from a hash that is quick to compile.

    Each integer `seed`, which may be traced, gives other vectors. The default is that of 0.
    """
    offset = _SEED_STRIDE if seed is None else _SEED_STRIDE * (seed + 1).astype(np.uint32)
    bits = lax.iota(np.uint32, count * size) + offset
    for multiplier in _MIXERS:
        bits = (bits ^ (bits >> 15)) * multiplier
    top = (bits >> 8).astype(dtype)  # 24 bits, which float32 holds exactly.
    width = largest - 0.5
    uniform = top * (width * 2.0**-23) - width
    # An entry near 0 would hide its column from the probe.
    gap = jnp.where(uniform < 0, -0.5, 0.5).astype(dtype)
    return (uniform + gap).reshape(count, size)


def probe_vector(size: int, dtype: Any) -> Array:
    """One such vector."""
    return probe_vectors(1, size, dtype)[0]


class Operator:
    """A matrix, known through its products.

    A subclass is a pytree with `shape`, `dtype`, `mv` and `rmv`. The other methods follow from
    those, and are overridden where the entries are at hand.
    """

    @property
    def shape(self) -> tuple[int, int]:
        raise NotImplementedError

    @property
    def dtype(self) -> np.dtype:
        raise NotImplementedError

    def mv(self, x: Array) -> Array:
        """`A x`, for a vector or a matrix `x`."""
        raise NotImplementedError

    def rmv(self, y: Array) -> Array:
        """`Aᵀ y`, for a vector or a matrix `y`."""
        raise NotImplementedError

    def to_dense(self) -> Array:
        """All entries. The caller decides whether they fit in memory."""
        m, n = self.shape
        if m < n:
            return self.rmv(jnp.eye(m, dtype=self.dtype)).T
        return self.mv(jnp.eye(n, dtype=self.dtype))

    def is_finite(self) -> Array:
        """Whether no entry is NaN or infinite."""
        image = self.mv(probe_vector(self.shape[1], self.dtype))
        return jnp.all(jnp.isfinite(image))

    def column_squares(self, weights: Array, shift: Array | None = None) -> Array:
        """`Σᵢ weightsᵢ (Aᵢⱼ − shiftⱼ)²` for each column. Without entries, an estimate."""
        probes = probe_vectors(_SKETCH_SIZE, self.shape[0], self.dtype).T
        probes = probes * jnp.sqrt(weights * _PROBE_NORMALISER)[:, None]
        sketch = self.rmv(probes)
        if shift is not None:
            sketch = sketch - jnp.outer(shift, probes.sum(0))
        return jnp.mean(sketch**2, axis=1)

    def columns(self, indices: Array) -> Array:
        """The chosen columns as a dense matrix. An index past the last gives zeros."""
        unit_vectors = jnp.arange(self.shape[1])[:, None] == indices
        return self.mv(unit_vectors.astype(self.dtype))


@pytree
class Dense(Operator):
    """A matrix stored in full."""

    matrix: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[-2], self.matrix.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    def mv(self, x: Array) -> Array:
        return jnp.matmul(self.matrix, x)

    def rmv(self, y: Array) -> Array:
        # On the CPU, `A.T @ y` inside a loop transposes the matrix at each iteration.
        return jnp.matmul(y.T, self.matrix).T

    def to_dense(self) -> Array:
        return jnp.asarray(self.matrix)

    def is_finite(self) -> Array:
        return jnp.all(jnp.isfinite(self.matrix))

    def column_squares(self, weights: Array, shift: Array | None = None) -> Array:
        return jnp.matmul(weights, jnp.square(self.matrix - (0 if shift is None else shift)))

    def columns(self, indices: Array) -> Array:
        return jnp.take(self.matrix, indices, axis=1, mode="fill", fill_value=0)


@pytree
class MatrixFree(Operator, Derived):
    """A map between vectors, as a matrix of one type."""

    inner: LinearMap
    kind: np.dtype = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    @property
    def dtype(self) -> np.dtype:
        return self.kind

    def apply(self, x: Array) -> Array:
        return self.inner.apply(x)

    def apply_transpose(self, y: Array) -> Array:
        return self.inner.apply_transpose(y)

    def mv(self, x: Array) -> Array:
        return self.inner(x)

    def rmv(self, y: Array) -> Array:
        return self.inner.T(y)


@pytree
class Products(LinearMap):
    """A matrix given by a function for `A x` and one for `Aᵀ y`."""

    forward: Closure
    backward: Closure

    @property
    def input_shape(self) -> Shape:
        return self.forward.takes[0].shape

    @property
    def output_shape(self) -> Shape:
        return self.backward.takes[0].shape

    @property
    def is_complex(self) -> bool:
        return np.iscomplexobj(self.forward.takes[0])

    def apply(self, x: Array) -> Array:
        return self._call(self.forward, x)

    def apply_transpose(self, y: Array) -> Array:
        return self._call(self.backward, y)

    def _call(self, product: Closure, x: Array) -> Array:
        if np.iscomplexobj(x) and not self.is_complex:
            return lax.complex(self._call(product, x.real), self._call(product, x.imag))
        return product(x).astype(in_precision(x.dtype, is_complex=self.is_complex))
