"""Linear maps between vectors, with what solvers need to know of their entries."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.cpu.small_dense import diagonal_of
from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.core.arrays import is_complex
from osop_jax.linalg.maps import LinearMap, Shape
from osop_jax.linalg.vectors import probe_vector, probe_vectors

# A mean of this many squares has a relative error of about a third, enough for a scaling.
_SKETCH_SIZE = 16
# The entries of a probe have the mean square 13/12.
_PROBE_NORMALISER = 12 / 13


class Matrix(LinearMap):
    """A map between vectors that has a type. Its products also take each column of a 2-D array.

    A subclass is a pytree with `shape`, `dtype`, `apply` and `apply_transpose`. The other methods
    follow from those, and are overridden where the entries are at hand. Solvers convert a matrix
    to their precision once, so its products need not cast, and may promote as `matmul` does.
    """

    @property
    def shape(self) -> tuple[int, int]:
        raise NotImplementedError

    @property
    def dtype(self) -> np.dtype:
        raise NotImplementedError

    @property
    def input_shape(self) -> Shape:
        return self.shape[1:]

    @property
    def output_shape(self) -> Shape:
        return self.shape[:1]

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @property
    def has_entries(self) -> bool:
        """Whether the entries are stored."""
        return False

    def map_entries(self, function: Callable[[Any], Any]) -> "Matrix":
        """The matrix of a function of the stored entries. It must keep zero at zero."""
        raise NotImplementedError

    def magnitude(self) -> LinearMap | None:
        return self.map_entries(jnp.abs) if self.has_entries else None

    def todense(self) -> Array:
        """All entries. The caller decides whether they fit in memory."""
        m, n = self.shape
        if m < n:
            return self.apply_transpose(jnp.eye(m, dtype=self.dtype)).T
        return self.apply(jnp.eye(n, dtype=self.dtype))

    def columns(self, indices: Array) -> Array:
        """The chosen columns as a dense matrix. An index past the last gives zeros."""
        unit_vectors = jnp.arange(self.shape[1])[:, None] == indices
        return self.apply(unit_vectors.astype(self.dtype))

    def is_finite(self) -> Array:
        """Whether no entry is NaN or infinite."""
        image = self.apply(probe_vector(self.shape[1], self.dtype))
        return jnp.all(jnp.isfinite(image))

    def column_squares(self, weights: Array, shift: Array | None = None) -> Array:
        """`Σᵢ weightsᵢ (Aᵢⱼ − shiftⱼ)²` for each column. Without entries, an estimate."""
        probes = self._probes(self.shape[0], weights)
        sketch = self.apply_transpose(probes)
        if shift is not None:
            sketch = sketch - jnp.outer(shift, probes.sum(0))
        return jnp.mean(sketch**2, axis=1)

    def column_norms(self, weights: Array) -> Array:
        """The 2-norm of each column of `diag(weights) A`. Without entries, an estimate."""
        return jnp.sqrt(self.column_squares(weights**2))

    def row_norms(self, weights: Array) -> Array:
        """The 2-norm of each row of `A diag(weights)`. Without entries, an estimate."""
        sketch = self.apply(self._probes(self.shape[1], weights**2))
        return jnp.sqrt(jnp.mean(sketch**2, axis=1))

    def diagonal(self) -> Array:
        """That of a symmetric matrix. Without entries, the row norms stand in for it."""
        return self.row_norms(jnp.ones(self.shape[0], self.dtype))

    def symmetric_part(self) -> "Matrix":
        """`(A + Aᵀ)/2`, stored in the way that `A` is."""
        return SymmetricPart(self)

    def _probes(self, size: int, mean_squares: Array) -> Array:
        """Columns of unrelated entries, whose rows have these mean squares."""
        probes = probe_vectors(_SKETCH_SIZE, size, self.dtype).T
        return probes * jnp.sqrt(mean_squares * _PROBE_NORMALISER)[:, None]


@pytree
class Dense(Matrix):
    """A matrix stored in full."""

    matrix: Array

    has_entries = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[-2], self.matrix.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    @property
    def T(self) -> "Dense":
        return Dense(self.matrix.T)

    def apply(self, x: Array) -> Array:
        return jnp.matmul(self.matrix, x)

    def apply_transpose(self, y: Array) -> Array:
        # On the CPU, `A.T @ y` inside a loop transposes the matrix at each iteration.
        return jnp.matmul(y.T, self.matrix).T

    def map_entries(self, function: Callable[[Any], Any]) -> "Dense":
        return Dense(function(self.matrix))

    def todense(self) -> Array:
        return jnp.asarray(self.matrix)

    def columns(self, indices: Array) -> Array:
        return jnp.take(self.matrix, indices, axis=1, mode="fill", fill_value=0)

    def is_finite(self) -> Array:
        return jnp.all(jnp.isfinite(self.matrix))

    def column_squares(self, weights: Array, shift: Array | None = None) -> Array:
        return jnp.matmul(weights, jnp.square(self.matrix - (0 if shift is None else shift)))

    def row_norms(self, weights: Array) -> Array:
        return jnp.sqrt(jnp.square(self.matrix) @ jnp.square(weights))

    def diagonal(self) -> Array:
        return diagonal_of(self.matrix)

    def symmetric_part(self) -> "Dense":
        return Dense((self.matrix + self.matrix.T) / 2)


@pytree
class MatrixFree(Matrix):
    """Any map between vectors, as a matrix of one type."""

    inner: LinearMap
    kind: np.dtype = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    @property
    def dtype(self) -> np.dtype:
        return self.kind

    @property
    def is_complex(self) -> bool:
        return self.inner.is_complex

    def apply(self, x: Array) -> Array:
        return self.inner(x)

    def apply_transpose(self, y: Array) -> Array:
        return self.inner.T(y)

    def magnitude(self) -> LinearMap | None:
        return self.inner.magnitude()

    def norm_bound(self) -> Any:
        return self.inner.norm_bound()


@pytree
class SymmetricPart(Matrix):
    """`(Q + Qᵀ)/2`, by the products of `Q`."""

    Q: Matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.Q.shape

    @property
    def dtype(self) -> np.dtype:
        return self.Q.dtype

    def apply(self, x: Array) -> Array:
        return (self.Q.apply(x) + self.Q.apply_transpose(x)) / 2

    def apply_transpose(self, y: Array) -> Array:
        return self.apply(y)

    def magnitude(self) -> LinearMap | None:
        bound = self.Q.magnitude()
        return bound and (bound + bound.T) / 2

    def todense(self) -> Array:
        matrix = self.Q.todense()
        return (matrix + matrix.T) / 2


def to_parts(z: Array) -> Array:
    """The real parts, and below them the imaginary parts. NumPy input stays on the host."""
    xp = np if isinstance(z, np.ndarray) else jnp
    return xp.concatenate([z.real, z.imag])


def from_parts(parts: Array) -> Array:
    """The inverse of `to_parts`."""
    return lax.complex(*jnp.split(parts, 2))


def twice(values: Array) -> Array:
    """A value for each entry, repeated for its two parts."""
    xp = np if isinstance(values, np.ndarray) else jnp
    return xp.concatenate([values, values])


@pytree
class RealForm(Matrix):
    """`[[Re A, −Im A], [Im A, Re A]]`, which acts on `to_parts(x)` as `A` does on `x`.

    Its transpose stands for `Aᴴ`.
    """

    A: Matrix

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.A.shape
        return 2 * m, 2 * n

    @property
    def dtype(self) -> np.dtype:
        return np.finfo(self.A.dtype).dtype

    def apply(self, x: Array) -> Array:
        if not is_complex(self.A):
            return jnp.concatenate([self.A.apply(part) for part in jnp.split(x, 2)])
        return to_parts(self.A.apply(from_parts(x)))

    def apply_transpose(self, y: Array) -> Array:
        if not is_complex(self.A):
            return jnp.concatenate([self.A.apply_transpose(part) for part in jnp.split(y, 2)])
        return to_parts(self.A.apply_transpose(from_parts(y).conj()).conj())

    def todense(self) -> Array:
        matrix = self.A.todense()
        return jnp.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])

    def is_finite(self) -> Array:
        return self.A.is_finite()
