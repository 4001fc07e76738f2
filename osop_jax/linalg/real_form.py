"""A complex matrix as a real one of twice the size."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core.arrays import is_complex
from osop_jax.linalg.operators import Operator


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
class RealForm(Operator):
    """`[[Re A, −Im A], [Im A, Re A]]`, which acts on `to_parts(x)` as `A` does on `x`.

    Its transpose stands for `Aᴴ`.
    """

    A: Operator

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.A.shape
        return 2 * m, 2 * n

    @property
    def dtype(self) -> np.dtype:
        return np.finfo(self.A.dtype).dtype

    def mv(self, x: Array) -> Array:
        if not is_complex(self.A):
            return jnp.concatenate([self.A.mv(part) for part in jnp.split(x, 2)])
        return to_parts(self.A.mv(from_parts(x)))

    def rmv(self, y: Array) -> Array:
        if not is_complex(self.A):
            return jnp.concatenate([self.A.rmv(part) for part in jnp.split(y, 2)])
        return to_parts(self.A.rmv(from_parts(y).conj()).conj())

    def to_dense(self) -> Array:
        matrix = self.A.to_dense()
        return jnp.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])

    def is_finite(self) -> Array:
        return self.A.is_finite()
