"""Linear operators between arrays of any shape, for the terms of `solve`.

They have `K @ x`, `K @ L`, `K + L`, `c * K`, `.T` and `.H`, and are pytrees.
"""

from osop_jax.linalg.maps import LinearMap
from osop_jax.operators.entrywise import diagonal, select, stack
from osop_jax.operators.filtering import convolution, gradient
from osop_jax.operators.transforms import fourier, wavelet

__all__ = [
    "LinearMap",
    "convolution",
    "diagonal",
    "fourier",
    "gradient",
    "select",
    "stack",
    "wavelet",
]
