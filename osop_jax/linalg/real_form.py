"""A complex matrix as a real one of twice the size."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core.arrays import is_complex
from osop_jax.linalg.matrices import Matrix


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
