"""Convolutions and the discrete gradient, in any number of dimensions."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array, lax

from osop_jax.backend.tracing.pytree import is_traced, pytree, static
from osop_jax.core.arrays import as_array, max_abs
from osop_jax.linalg import trees
from osop_jax.linalg.maps import LinearMap, Shape, in_precision
from osop_jax.operators.arguments import as_axes, as_shape

# How NumPy's `pad` names each way to continue an array.
_PADDINGS = {"zero": "constant", "periodic": "wrap", "reflect": "symmetric", "nearest": "edge"}
_MODES = ("same", "valid", "full")
# Up to this many taps, direct sums are faster than FFTs on the CPU.
_MAX_DIRECT_TAPS = 64
# The rounding of an FFT would swamp the small entries of a bound, so a magnitude adds its taps one
# at a time. Past this many, that would cost more than the steps which it gives can save.
_MAX_SUMMED_TAPS = 1024


@pytree
class Convolution(LinearMap):
    """Continues `x` by `widths`, then keeps the sums in which the whole kernel lies inside.

    The kernel has an axis for each of `grid`. `summed` rules out FFTs.
    """

    kernel: Array
    grid: Shape = static()
    widths: tuple[tuple[int, int], ...] = static()
    boundary: str = static()
    summed: bool = static(default=False)

    @property
    def input_shape(self) -> Shape:
        return self.grid

    @property
    def output_shape(self) -> Shape:
        return tuple(n - k + 1 for n, k in zip(self._padded_shape, self._taps, strict=True))

    @property
    def is_complex(self) -> bool:
        return np.iscomplexobj(self.kernel)

    @property
    def _taps(self) -> Shape:
        return self.kernel.shape[-len(self.grid) :]

    @property
    def _padded_shape(self) -> Shape:
        return tuple(n + sum(pair) for n, pair in zip(self.grid, self.widths, strict=True))

    def apply(self, x: Array) -> Array:
        return self._convolve(self._pad(x), self.kernel)

    def apply_transpose(self, y: Array) -> Array:
        # Written as a convolution too, which JAX's own transpose of the FFTs would not be.
        flipped = jnp.flip(self.kernel)
        if self.boundary == "zero" or self._is_circular:
            pairs = zip(self._taps, self.widths, strict=True)
            widths = [(k - 1 - before, k - 1 - after) for k, (before, after) in pairs]
            return self._convolve(jnp.pad(y, widths, _PADDINGS[self.boundary]), flipped)
        spread = self._convolve(jnp.pad(y, [(k - 1, k - 1) for k in self._taps]), flipped)
        _, fold = jax.vjp(self._pad, jnp.zeros(self.grid, spread.dtype))
        return fold(spread)[0]

    @property
    def _is_circular(self) -> bool:
        return self.boundary == "periodic" and self.output_shape == self.grid

    def _pad(self, x: Array) -> Array:
        return jnp.pad(x, self.widths, _PADDINGS[self.boundary])

    def _convolve(self, x: Array, kernel: Array) -> Array:
        x = x.astype(in_precision(x.dtype, is_complex=self.is_complex))
        kernel = jnp.asarray(kernel, x.dtype)
        shape = tuple(n - k + 1 for n, k in zip(x.shape, kernel.shape, strict=True))
        if kernel.size <= _MAX_DIRECT_TAPS:
            return _directly(x, kernel)
        return _by_loop(x, kernel, shape) if self.summed else _by_fft(x, kernel, shape)

    def magnitude(self) -> LinearMap | None:
        if self.kernel.size > _MAX_SUMMED_TAPS:
            return None
        return dataclasses.replace(self, kernel=jnp.abs(self.kernel), summed=True)

    def norm_bound(self) -> Any:
        if self.boundary != "zero" and not self._is_circular:
            return None
        # The matrix is a block of a circulant, whose singular values are the kernel's spectrum.
        kernel = jnp.asarray(self.kernel * 1.0)
        for axis in _long_axes(kernel):
            period = self.grid[axis] if self._is_circular else self._padded_shape[axis]
            # A multiple of the period holds the whole kernel, and all the period's frequencies.
            kernel = jnp.fft.fft(kernel, -(-kernel.shape[axis] // period) * period, axis)
        return max_abs(kernel)


def _long_axes(kernel: Array) -> list[int]:
    return [axis for axis, taps in enumerate(kernel.shape) if taps > 1]


def _directly(x: Array, kernel: Array) -> Array:
    """The valid part of the convolution. It is several times faster than adding shifted copies."""
    flipped = jnp.flip(kernel)[None, None]
    return lax.conv(x[None, None], flipped, (1,) * x.ndim, "VALID", lax.Precision.HIGHEST)[0, 0]


def _by_loop(x: Array, kernel: Array, shape: Shape) -> Array:
    """The same, one tap at a time."""

    def add(total: Array, tap: tuple[Array, Array]) -> tuple[Array, None]:
        weight, start = tap
        return total + weight * lax.dynamic_slice(x, start, shape), None

    starts = jnp.array(list(np.ndindex(kernel.shape)))
    return lax.scan(add, jnp.zeros(shape, x.dtype), (jnp.flip(kernel).ravel(), starts))[0]


def _by_fft(x: Array, kernel: Array, shape: Shape) -> Array:
    """The same, as the part of a circular convolution that does not wrap around."""
    *others, last = _long_axes(kernel)
    lengths = [scipy.fft.next_fast_len(n, real=True) for n in x.shape]
    is_complex = np.iscomplexobj(x)
    forward, inverse = (jnp.fft.fft, jnp.fft.ifft) if is_complex else (jnp.fft.rfft, jnp.fft.irfft)

    def spectrum(array: Array) -> Array:
        array = forward(array, lengths[last], last)
        for axis in others:
            array = jnp.fft.fft(array, lengths[axis], axis)
        return array

    product = spectrum(x) * spectrum(kernel)
    for axis in others:
        product = jnp.fft.ifft(product, axis=axis)
    start = [taps - 1 for taps in kernel.shape]
    return lax.slice(inverse(product, lengths[last], last), start, np.add(start, shape).tolist())


def convolution(
    kernel: Any, shape: Any, *, boundary: str = "zero", mode: str = "same", axes: Any = None
) -> LinearMap:
    """Convolution with a kernel. By default it is `scipy.signal.convolve(x, kernel, "same")`.

    Args:
        kernel: Real or complex taps. Solves can differentiate and batch them.
        shape: The shape of `x`.
        boundary: How `x` goes on past its ends: `"zero"`, `"periodic"`, `"reflect"` (in a mirror,
            which repeats the last entry) or `"nearest"`.
        mode: `"same"` keeps the shape, `"valid"` keeps the sums that need nothing past the ends,
            and `"full"` keeps all that touch `x`.
        axes: The axes of `x` that those of the kernel run along; by default the first ones.

    Example:
        >>> from osop_jax import operators as op
        >>> (op.convolution([1.0, 2.0, 1.0], (4,)) @ [0.0, 1.0, 0.0, 0.0]).tolist()
        [1.0, 2.0, 1.0, 0.0]
    """
    kernel = as_array(kernel, "kernel", allow_complex=True)
    shape = as_shape(shape)
    if not (1 <= kernel.ndim <= len(shape) and kernel.size and all(shape)):
        raise ValueError(f"A `kernel` of shape {kernel.shape} cannot be applied to shape {shape}.")
    if boundary not in _PADDINGS:
        raise ValueError(f"`boundary` must be one of {list(_PADDINGS)}, but is {boundary!r}.")
    if mode not in _MODES:
        raise ValueError(
            f"`mode` must be one of {list(_MODES)}, but is {mode!r}. `boundary` sets how x goes on."
        )
    axes = as_axes(axes, shape, count=kernel.ndim)
    lengths = dict(zip(axes, kernel.shape, strict=True))
    taps = [lengths.get(axis, 1) for axis in range(len(shape))]
    if mode == "valid" and any(k > n for k, n in zip(taps, shape, strict=True)):
        raise ValueError(f"A `kernel` of shape {kernel.shape} has no valid part in shape {shape}.")
    kernel = kernel.transpose(np.argsort(axes).tolist()).reshape(taps)
    widths = tuple(_widths(k, mode) for k in taps)
    return Convolution(kernel, shape, widths, "zero" if mode == "valid" else boundary)


def _widths(taps: int, mode: str) -> tuple[int, int]:
    if mode == "same":
        return taps // 2, (taps - 1) // 2
    return (taps - 1, taps - 1) if mode == "full" else (0, 0)


@pytree
class Gradient(LinearMap):
    """Forward differences along each of `axes`. Without `signed`, sums: its magnitude.

    `spacing` has an entry for each of them, or is None for 1.
    """

    grid: Shape = static()
    axes: tuple[int, ...] = static()
    signed: bool = static(default=True)
    periodic: bool = static(default=False)
    spacing: Any = None

    is_complex = False

    @property
    def input_shape(self) -> Shape:
        return self.grid

    @property
    def output_shape(self) -> Shape:
        return (len(self.axes), *self.grid)

    def apply(self, x: Array) -> Array:
        parts = [self._forward(x, axis) for axis in self.axes]
        return jnp.stack([self._per_length(part, index) for index, part in enumerate(parts)])

    def apply_transpose(self, y: Array) -> Array:
        parts = [
            self._per_length(self._backward(y[index], axis), index)
            for index, axis in enumerate(self.axes)
        ]
        return sum(parts[1:], parts[0])

    def _forward(self, x: Array, axis: int) -> Array:
        if self.periodic:
            return self._combine(jnp.roll(x, -1, axis), x)
        return _without_last(self._combine(_shifted(x, axis, -1), x), axis)

    def _backward(self, y: Array, axis: int) -> Array:
        if self.periodic:
            return self._combine(jnp.roll(y, 1, axis), y)
        return self._combine(_shifted(y, axis, 1), _without_last(y, axis))

    def _combine(self, first: Array, second: Array) -> Array:
        return first - second if self.signed else first + second

    def _per_length(self, part: Array, index: int) -> Array:
        if self.spacing is None:
            return part
        length = self.spacing[index] if self.signed else abs(self.spacing[index])
        return part / jnp.asarray(length, in_precision(part.dtype, is_complex=False))

    def magnitude(self) -> LinearMap:
        return dataclasses.replace(self, signed=False)

    def norm_bound(self) -> Any:
        norms = [self._norm_along(self.grid[axis]) for axis in self.axes]
        if self.spacing is None:
            return math.hypot(*norms)
        return trees.norm([norm / length for norm, length in zip(norms, self.spacing, strict=True)])

    def _norm_along(self, n: int) -> float:
        # The Laplacian of a path of n points has the largest eigenvalue 4 cos²(π / 2n). So has that
        # of an odd cycle. An even cycle has 4, and so have the sums round any cycle.
        if self.periodic and (n % 2 == 0 or not self.signed):
            return 2
        return 2 * math.cos(math.pi / (2 * n)) if n > 1 else 0


# Every array here keeps the picture's shape. Then XLA fuses the differences with their neighbours,
# and the shards of a picture exchange only their edges.
def _shifted(x: Array, axis: int, places: int) -> Array:
    """The entries moved along an axis, with zeros coming in."""
    widths = [(places, -places, 0) if index == axis else (0, 0, 0) for index in range(x.ndim)]
    return lax.pad(x, jnp.zeros((), x.dtype), widths) if x.size else x


def _without_last(x: Array, axis: int) -> Array:
    """Zeros in place of the last entries along an axis."""
    lengths = [length if index == axis else 1 for index, length in enumerate(x.shape)]
    inner = lax.broadcasted_iota(jnp.int32, lengths, axis) < x.shape[axis] - 1
    return jnp.where(inner, x, 0)


def gradient(
    shape: Any, *, spacing: Any = 1.0, boundary: str = "nearest", axes: Any = None
) -> LinearMap:
    """Forward differences over the spacing of the grid, stacked on a new first axis.

    Args:
        shape: The shape of `x`.
        spacing: The distance between neighbours: one number, or one for each of `axes`. Solves
            can differentiate and batch it.
        boundary: How `x` goes on past its ends. With `"nearest"`, the last difference along an
            axis is zero. With `"periodic"`, it is the first entry less the last.
        axes: The axes to take differences along; by default all. For colour, pass `(0, 1)`.

    Example:
        >>> from osop_jax import operators as op
        >>> (op.gradient((3,)) @ [1.0, 4.0, 9.0]).tolist()
        [[3.0, 5.0, 0.0]]
        >>> (op.gradient((3,), spacing=0.5, boundary="periodic") @ [1.0, 4.0, 9.0]).tolist()
        [[6.0, 10.0, -16.0]]
    """
    shape = as_shape(shape)
    axes = as_axes(axes, shape)
    if boundary not in ("nearest", "periodic"):
        raise ValueError(f'`boundary` must be "nearest" or "periodic", but is {boundary!r}.')
    return Gradient(shape, axes, True, boundary == "periodic", _spacing(spacing, len(axes)))


def _spacing(given: Any, count: int) -> tuple[Any, ...] | None:
    """A length for each axis. Numbers on the host become floats, which widen nothing."""
    lengths = as_array(given, "spacing")
    if lengths.shape not in ((), (count,)):
        raise ValueError(
            f"`spacing` must be one number, or {count}: one for each axis of the differences. But "
            f"it has shape {lengths.shape}."
        )
    if is_traced(lengths):
        return tuple(jnp.broadcast_to(lengths, count))
    lengths = np.broadcast_to(np.asarray(lengths, float), count)
    if not np.all((lengths > 0) & (lengths < np.inf)):
        raise ValueError(f"`spacing` must be positive and finite, but is {given}.")
    return None if np.all(lengths == 1) else tuple(lengths.tolist())
