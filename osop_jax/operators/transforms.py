"""The Fourier and wavelet transforms. Both keep the shape and the norm."""

import functools
import math
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.linalg.maps import LinearMap, Shape, in_precision
from osop_jax.operators.arguments import as_axes, as_shape

# Up to this order, the computed filters are orthogonal to the rounding of float64.
_MAX_ORDER = 10
_ORDERS = {"haar": 1} | {f"db{order}": order for order in range(1, _MAX_ORDER + 1)}
# JAX's FFT takes at most this many axes at once.
_FFT_AXES = 3


@pytree
class _Unitary(LinearMap):
    grid: Shape = static()
    axes: tuple[int, ...] = static()

    @property
    def input_shape(self) -> Shape:
        return self.grid

    @property
    def output_shape(self) -> Shape:
        return self.grid

    def norm_bound(self) -> float:
        return 1.0


@pytree
class Fourier(_Unitary):
    """The unitary discrete Fourier transform, whose matrix is symmetric."""

    is_complex = True

    def apply(self, x: Array) -> Array:
        x = x.astype(in_precision(x.dtype, is_complex=True))
        if not x.size:
            return x
        for start in range(0, len(self.axes), _FFT_AXES):
            x = jnp.fft.fftn(x, axes=self.axes[start : start + _FFT_AXES])
        return x * math.prod(self.grid[axis] for axis in self.axes) ** -0.5

    def apply_transpose(self, y: Array) -> Array:
        return self.apply(y)


def fourier(shape: Any, *, axes: Any = None) -> LinearMap:
    """The unitary discrete Fourier transform, `numpy.fft.fftn(x, norm="ortho")`. `.H` inverts it.

    Args:
        shape: The shape of `x`.
        axes: The axes to transform; by default all.
    """
    shape = as_shape(shape)
    return Fourier(shape, as_axes(axes, shape))


@functools.cache
def daubechies_filter(order: int) -> tuple[float, ...]:
    """The low-pass filter with `order` vanishing moments and the least phase.

    It is the spectral factor in Daubechies, Ten Lectures on Wavelets (1992), section 6.1.
    """
    binomials = [math.comb(order - 1 + k, k) for k in range(order)]
    zeros = [-1.0] * order
    for root in np.roots(binomials[::-1]):
        # A root in sin²(ω/2) = (2 − z − 1/z)/4 gives two in z. The inner one has the least phase.
        zeros.append(min(np.roots([1, 4 * root - 2, 1]), key=abs))
    taps = np.poly(zeros).real
    return tuple((taps * math.sqrt(2) / taps.sum()).tolist())


@pytree
class Wavelet(_Unitary):
    """Mallat's pyramid with periodic ends. Each level splits the corner that the last one left."""

    order: int = static()
    levels: int = static()

    is_complex = False

    def apply(self, x: Array) -> Array:
        return self._analyse(x, self.levels)

    def _analyse(self, x: Array, levels: int) -> Array:
        axes = [axis for axis in self.axes if x.shape[axis] > 1]
        if not (levels and axes):
            return x
        for axis in axes:
            x = self._split(x, axis)
        corner = tuple(slice(n // 2 if axis in axes else n) for axis, n in enumerate(x.shape))
        return x.at[corner].set(self._analyse(x[corner], levels - 1))

    def _split(self, x: Array, axis: int) -> Array:
        """Averages, then details, then the last entry if the length is odd."""
        low = daubechies_filter(self.order)
        high = [(-1) ** k * tap for k, tap in enumerate(low[::-1])]
        half = x.shape[axis] // 2
        paired, rest = jnp.split(x, [2 * half], axis)
        pairs = paired.reshape(*x.shape[:axis], half, 2, *x.shape[axis + 1 :])
        phases = [lax.index_in_dim(pairs, phase, axis + 1, keepdims=False) for phase in (0, 1)]
        # The filter is centred on each pair, as in PyWavelets.
        offsets = range(1 - self.order, 1 + self.order)
        shifted = [jnp.roll(phases[offset % 2], -(offset // 2), axis) for offset in offsets]
        bands = [sum(map(operator.mul, taps, shifted)) for taps in (low, high)]
        return jnp.concatenate([*bands, rest], axis)


def wavelet(
    shape: Any, name: str = "haar", *, levels: int | None = None, axes: Any = None
) -> LinearMap:
    """An orthogonal wavelet transform with periodic ends. `.T` inverts it.

    The coefficients have the shape of `x`, with the coarsest in the first corner. Where a length
    is odd, its last entry passes through that level unchanged.

    Args:
        shape: The shape of `x`.
        name: `"haar"`, or Daubechies' `"db1"` to `"db10"`.
        levels: How many times to halve. By default, for as long as the filter fits.
        axes: The axes to transform; by default all. For colour, pass `(0, 1)`.
    """
    shape = as_shape(shape)
    axes = as_axes(axes, shape)
    if name not in _ORDERS:
        raise ValueError(f"`name` must be 'haar' or 'db1' to 'db{_MAX_ORDER}', but is {name!r}.")
    order = _ORDERS[name]
    if levels is None:
        shortest = min((shape[axis] for axis in axes if shape[axis] > 1), default=1)
        levels = max((shortest // (2 * order - 1)).bit_length() - 1, 1)
    if operator.index(levels) < 0:
        raise ValueError(f"`levels` must be at least 0, but is {levels}.")
    return Wavelet(shape, axes, order, int(levels))
