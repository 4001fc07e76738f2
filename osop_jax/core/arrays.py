"""Turning what users pass into arrays, without touching a device."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.backend.tracing.pytree import is_traced

_FLOAT32 = np.dtype(np.float32)


def as_array(value: Any, name: str, dtype: Any = None, *, allow_complex: bool = False) -> Any:
    """A NumPy or JAX array. JAX arrays stay where they are; all else stays on the host.

    Complex numbers are refused unless `dtype` is complex, or is left out with `allow_complex`.
    """
    if type(value) is np.ndarray and value.dtype is dtype:  # The usual case, where time counts.
        return value
    if isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    array = value if isinstance(value, Array) else _host_array(value, name)
    if dtype is not None:
        allow_complex = np.dtype(dtype).kind == "c"
    kinds = "biufc" if allow_complex else "biuf"
    if array.dtype.kind not in kinds and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(
            f"`{name}` must hold real numbers, but is {type(value).__name__} of type "
            f"{array.dtype}. Pass a NumPy or JAX array of floats."
        )
    if dtype is None or (array.dtype == dtype and not getattr(array, "weak_type", False)):
        return array
    with np.errstate(over="ignore"):
        return array.astype(dtype)


def _host_array(value: Any, name: str) -> np.ndarray:
    if np.ma.is_masked(value):
        raise ValueError(f"`{name}` has masked entries. Fill them in, or leave their rows out.")
    try:
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"`{name}` is ragged. Give all of its rows one length.") from error


def as_vector(value: Any, name: str, size: int, dtype: Any, *, scalar: bool = False) -> Any:
    """An array of shape `(size,)`. With `scalar`, one number is allowed too, and stays 0-d."""
    array = as_array(value, name, dtype)
    if array.shape != (size,) and not (scalar and array.ndim == 0):
        wanted = f"be a number or have shape ({size},)" if scalar else f"have shape ({size},)"
        mend = "Flatten it with `.ravel()`." if array.size == size else "Check the other arguments."
        raise ValueError(f"`{name}` must {wanted}, but has shape {array.shape}. {mend}")
    return array


def as_scalar(value: Any, name: str, dtype: Any = None) -> Any:
    """A 0-d array."""
    array = as_array(value, name, dtype)
    if array.ndim:
        raise ValueError(
            f"`{name}` must be one number, but has shape {array.shape}. For several, use jax.vmap."
        )
    return array


def shaped_like(value: Any, name: str, like: Array) -> Array:
    """A JAX array with the shape and the type of another."""
    array = as_array(value, name, like.dtype)
    if array.shape != like.shape:
        raise ValueError(f"`{name}` must have shape {like.shape}, but has shape {array.shape}.")
    return jnp.asarray(array)


def float_dtype(*values: Any) -> np.dtype:
    """The precision to solve in: the widest among the floating arrays and matrices given.

    Integers, lists and Python numbers have no say; if nothing has, it is JAX's default. Half
    precision is raised to float32. A complex array counts as its real part.
    """
    sizes = [
        dtype.itemsize // 2 if dtype.kind == "c" else dtype.itemsize
        for value in values
        if (dtype := _strong_dtype(value)) is not None
        and (dtype.kind in "fc" or jnp.issubdtype(dtype, jnp.floating))
    ]
    if sizes and max(sizes) <= _FLOAT32.itemsize:
        return _FLOAT32
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def is_complex(value: Any) -> bool:
    """Whether a number, an array, a matrix or any leaf of a tree has a complex type."""
    if hasattr(value, "dtype"):
        return getattr(value.dtype, "kind", None) == "c"
    if isinstance(value, int | float | complex):
        return isinstance(value, complex)
    if hasattr(value, "input_shape"):  # An operator between arrays, which has no type of its own.
        return value.is_complex
    if hasattr(value, "to_numpy"):
        return is_complex(value.to_numpy())
    leaves = jax.tree.leaves(value, is_leaf=lambda node: hasattr(node, "shape"))
    return any(leaf is not value and is_complex(leaf) for leaf in leaves)


def dtype_for(value: Any, precision: Any) -> np.dtype:
    """The real type `precision`, or the complex type of that precision if `value` is complex."""
    return np.result_type(precision, np.complex64) if is_complex(value) else np.dtype(precision)


def number_dtype(*values: Any) -> np.dtype:
    """As `float_dtype`, but complex if any of the values is."""
    return dtype_for(values, float_dtype(*values))


def _strong_dtype(value: Any) -> np.dtype | None:
    if isinstance(value, float | complex) or getattr(value, "weak_type", False):
        return None
    dtype = getattr(value, "dtype", None)
    if dtype is None and hasattr(value, "to_numpy"):
        dtype = value.to_numpy().dtype
    return dtype if isinstance(dtype, np.dtype) else None


def epsilon(like: Any) -> float:
    """The machine epsilon of an array's type."""
    return float(jnp.finfo(like.dtype).eps)


def max_abs(x: Array) -> Array:
    """The infinity norm; 0 for an empty array."""
    return jnp.max(jnp.abs(x), initial=0)


def all_finite(*arrays: Any) -> Array:
    """Whether no entry is NaN or infinite."""
    return jnp.all(jnp.stack([jnp.all(jnp.isfinite(array)) for array in arrays]))


def divide(numerator: Any, denominator: Any, fallback: Any = 0) -> Array:
    """The quotient, or `fallback` where the denominator is 0. Its derivative is never NaN."""
    zero = denominator == 0
    return jnp.where(zero, fallback, numerator / jnp.where(zero, 1, denominator))
