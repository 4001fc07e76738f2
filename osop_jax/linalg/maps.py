"""Linear maps between arrays of any shape, and their algebra."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.core.arrays import as_array, float_dtype, number_dtype

Shape = tuple[int, ...]


def as_numbers(value: Any, name: str) -> Any:
    """A real or complex array. A Python number stays one, so that it widens no precision."""
    if isinstance(value, int | float | complex):
        return value * 1.0
    return as_array(value, name, allow_complex=True)


def real_dtype(dtype: Any) -> np.dtype:
    """The type of the real part."""
    return np.dtype(jnp.finfo(dtype).dtype)


def in_precision(dtype: Any, *, is_complex: bool) -> np.dtype:
    """The type, or the complex type of its precision."""
    return np.result_type(dtype, np.complex64) if is_complex else np.dtype(dtype)


def times(data: Any, x: Array) -> Array:
    """The entrywise product in the precision of `x`, with the data broadcast."""
    dtype = in_precision(x.dtype, is_complex=np.iscomplexobj(data))
    return jnp.broadcast_to(jnp.asarray(data, dtype), x.shape) * x.astype(dtype)


class LinearMap:
    """A linear map from arrays of one shape to arrays of another.

    Operators have `K @ x`, `K @ L`, `K + L`, `K - L`, `-K`, `c * K`, `K / c`, `.T` and `.H`. They
    compute in the precision of `x`. To add one, subclass this under `osop.core.pytree`, and define
    `input_shape`, `output_shape` and `apply`. The other methods are optional.
    """

    # Makes NumPy leave `array * K` and `array @ K` to this class.
    __array_ufunc__ = None

    @property
    def input_shape(self) -> Shape:
        """The shape of `x`."""
        raise NotImplementedError

    @property
    def output_shape(self) -> Shape:
        """The shape of `K @ x`."""
        raise NotImplementedError

    def apply(self, x: Array) -> Array:
        """`K x`, for a real or complex JAX array of the right shape."""
        raise NotImplementedError

    def apply_transpose(self, y: Array) -> Array:
        """`Kᵀ y`, with no conjugate. By default JAX transposes `apply`."""
        dtype = in_precision(y.dtype, is_complex=self.is_complex)
        image, pullback = jax.vjp(self.apply, jnp.zeros(self.input_shape, dtype))
        return pullback(y.astype(image.dtype))[0]

    def magnitude(self) -> "LinearMap | None":
        """A real operator whose entries are at least `|Kᵢⱼ|`, or `None` if none is known.

        With one, a solver can give each entry a step of its own.
        """
        return None

    def norm_bound(self) -> Any:
        """A number that is at least the 2-norm, or `None` to have solvers estimate it."""
        return None

    @property
    def is_complex(self) -> bool:
        """Whether the image of a real array is complex."""
        example = jax.ShapeDtypeStruct(self.input_shape, float_dtype())
        return np.iscomplexobj(jax.eval_shape(type(self).apply, self, example))

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of the matrix that acts on flattened arrays."""
        return math.prod(self.output_shape), math.prod(self.input_shape)

    @property
    def T(self) -> "LinearMap":
        """The transpose."""
        return Transposed(self)

    @property
    def H(self) -> "LinearMap":
        """The adjoint, which is the conjugate transpose."""
        return Conjugated(self.T) if self.is_complex else self.T

    def flatten(self) -> "LinearMap":
        """The same map from vectors to vectors, with entries in row-major order."""
        rows, columns = self.shape
        return Reshaped(self, (columns,), (rows,))

    def todense(self) -> Array:
        """All entries of the flattened map, as a JAX array."""
        return self.flatten() @ jnp.eye(self.shape[1])

    def __call__(self, x: Any) -> Array:
        return self._apply_checked(_operand(x))

    def _apply_checked(self, x: Array) -> Array:
        if x.shape == self.input_shape:
            return self.apply(x)
        if self.acts_on_columns(x.shape):
            return jax.vmap(self.apply, 1, 1)(x)
        raise ValueError(
            f"Cannot multiply an operator that takes shape {self.input_shape} by an array of shape "
            f"{x.shape}. For a batch, use jax.vmap."
        )

    def acts_on_columns(self, shape: Shape) -> bool:
        """Whether this is a matrix, and the shape that of a matrix which it can multiply."""
        return len(self.output_shape) == 1 and len(shape) == 2 and shape[:1] == self.input_shape

    def __matmul__(self, other: Any) -> Any:
        if not _is_operator(other):
            return self(other)
        right = as_map(other, "operand")
        if right.output_shape != self.input_shape:
            raise ValueError(
                f"In `K @ L`, K takes shape {self.input_shape}, but L gives {right.output_shape}."
            )
        return Composed(self, right)

    def __rmatmul__(self, other: Any) -> Any:
        if not _is_operator(other) and np.shape(as_numbers(other, "operand")) == self.output_shape:
            return self.T @ other
        return as_map(other, "operand") @ self

    def __add__(self, other: Any) -> "LinearMap":
        if isinstance(other, int) and other == 0:  # Python's `sum` starts from it.
            return self
        right = as_map(other, "operand")
        own = self.input_shape, self.output_shape
        theirs = right.input_shape, right.output_shape
        if own != theirs:
            raise ValueError(
                f"Cannot add an operator from shape {own[0]} to {own[1]} and one from "
                f"{theirs[0]} to {theirs[1]}."
            )
        return Sum(self, right)

    __radd__ = __add__

    def __sub__(self, other: Any) -> "LinearMap":
        return self + -as_map(other, "operand")

    def __rsub__(self, other: Any) -> "LinearMap":
        return -self + other

    def __neg__(self) -> "LinearMap":
        return self._times(-1.0)

    def __mul__(self, factor: Any) -> "LinearMap":
        return self._times(_factor(factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "LinearMap":
        return self._times(1 / _factor(divisor))

    def _times(self, factor: Any) -> "LinearMap":
        return Multiple(factor, self)


@functools.singledispatch
def as_map(given: Any, name: str) -> LinearMap:
    """An operator, or any matrix as one. `convert` registers the kinds of matrix."""
    raise NotImplementedError


@as_map.register(LinearMap)
def _as_it_is(given: LinearMap, name: str) -> LinearMap:
    return given


def _is_operator(value: Any) -> bool:
    """Whether it is an operator or a sparse matrix, and so no array."""
    return isinstance(value, LinearMap) or hasattr(value, "todense")


def _operand(x: Any) -> Array:
    x = as_numbers(x, "x")
    return jnp.asarray(x, number_dtype(x))


def _factor(factor: Any) -> Any:
    if _is_operator(factor):
        raise TypeError("Operators have no entrywise product. To compose them, write `K @ L`.")
    factor = as_numbers(factor, "factor")
    if np.ndim(factor):
        raise ValueError(
            f"An operator can be scaled by one number, but not by shape {factor.shape}. To apply "
            "it, write `K @ x`, and to weigh its output, `operators.diagonal(weights) @ K`."
        )
    return factor


class Derived(LinearMap):
    """An operator made from another, whose shapes and norm it has unless it says otherwise."""

    inner: LinearMap

    @property
    def input_shape(self) -> Shape:
        return self.inner.input_shape

    @property
    def output_shape(self) -> Shape:
        return self.inner.output_shape

    @property
    def is_complex(self) -> bool:
        return self.inner.is_complex

    def norm_bound(self) -> Any:
        return self.inner.norm_bound()


@pytree
class Transposed(Derived):
    """`Kᵀ`."""

    inner: LinearMap

    @property
    def input_shape(self) -> Shape:
        return self.inner.output_shape

    @property
    def output_shape(self) -> Shape:
        return self.inner.input_shape

    @property
    def T(self) -> LinearMap:
        return self.inner

    def apply(self, x: Array) -> Array:
        return self.inner.apply_transpose(x)

    def apply_transpose(self, y: Array) -> Array:
        return self.inner.apply(y)

    def magnitude(self) -> LinearMap | None:
        bound = self.inner.magnitude()
        return bound and bound.T


@pytree
class Conjugated(Derived):
    """The operator whose entries are the conjugates of another's."""

    inner: LinearMap

    def apply(self, x: Array) -> Array:
        return self.inner.apply(x.conj()).conj()

    def apply_transpose(self, y: Array) -> Array:
        return self.inner.apply_transpose(y.conj()).conj()

    def magnitude(self) -> LinearMap | None:
        return self.inner.magnitude()


@pytree
class Reshaped(Derived):
    """An operator between other shapes with as many entries."""

    inner: LinearMap
    takes: Shape = static()
    gives: Shape = static()

    @property
    def input_shape(self) -> Shape:
        return self.takes

    @property
    def output_shape(self) -> Shape:
        return self.gives

    def apply(self, x: Array) -> Array:
        return self.inner.apply(x.reshape(self.inner.input_shape)).reshape(self.gives)

    def apply_transpose(self, y: Array) -> Array:
        return self.inner.apply_transpose(y.reshape(self.inner.output_shape)).reshape(self.takes)

    def magnitude(self) -> LinearMap | None:
        bound = self.inner.magnitude()
        return bound and Reshaped(bound, self.takes, self.gives)


@pytree
class OnColumns(Derived):
    """A map between vectors, applied to each column of a matrix."""

    inner: LinearMap
    count: int = static()

    @property
    def input_shape(self) -> Shape:
        return (*self.inner.input_shape, self.count)

    @property
    def output_shape(self) -> Shape:
        return (*self.inner.output_shape, self.count)

    def apply(self, x: Array) -> Array:
        return jax.vmap(self.inner.apply, 1, 1)(x)

    def apply_transpose(self, y: Array) -> Array:
        return jax.vmap(self.inner.apply_transpose, 1, 1)(y)

    def magnitude(self) -> LinearMap | None:
        bound = self.inner.magnitude()
        return bound and OnColumns(bound, self.count)


@pytree
class Multiple(Derived):
    """`c K`."""

    factor: Any
    inner: LinearMap

    @property
    def is_complex(self) -> bool:
        return np.iscomplexobj(self.factor) or self.inner.is_complex

    def apply(self, x: Array) -> Array:
        return times(self.factor, self.inner.apply(x))

    def apply_transpose(self, y: Array) -> Array:
        return times(self.factor, self.inner.apply_transpose(y))

    def magnitude(self) -> LinearMap | None:
        bound = self.inner.magnitude()
        return bound and Multiple(jnp.abs(self.factor), bound)

    def norm_bound(self) -> Any:
        bound = self.inner.norm_bound()
        return None if bound is None else jnp.abs(self.factor) * bound


@pytree
class _Pair(LinearMap):
    """Two operators, of which the right one takes `x` and the left one gives the result."""

    left: LinearMap
    right: LinearMap

    @property
    def input_shape(self) -> Shape:
        return self.right.input_shape

    @property
    def output_shape(self) -> Shape:
        return self.left.output_shape

    @property
    def is_complex(self) -> bool:
        return self.left.is_complex or self.right.is_complex

    def magnitude(self) -> LinearMap | None:
        left = self.left.magnitude()
        right = self.right.magnitude()
        return left and right and type(self)(left, right)


@pytree
class Composed(_Pair):
    """`K L`."""

    def apply(self, x: Array) -> Array:
        return self.left.apply(self.right.apply(x))

    def apply_transpose(self, y: Array) -> Array:
        return self.right.apply_transpose(self.left.apply_transpose(y))

    def norm_bound(self) -> Any:
        left = self.left.norm_bound()
        right = self.right.norm_bound()
        return None if left is None or right is None else left * right


@pytree
class Sum(_Pair):
    """`K + L`. It has no formula for its norm: the triangle inequality misses what cancels."""

    def apply(self, x: Array) -> Array:
        return _add(self.left.apply(x), self.right.apply(x))

    def apply_transpose(self, y: Array) -> Array:
        return _add(self.left.apply_transpose(y), self.right.apply_transpose(y))


def _add(first: Array, second: Array) -> Array:
    dtype = np.result_type(first.dtype, second.dtype)
    return first.astype(dtype) + second.astype(dtype)
