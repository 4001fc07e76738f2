"""The values of a layer's parameters: their checks, and their free entries."""

import numbers
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from osop_jax.backend.tracing.pytree import is_traced
from osop_jax.core.arrays import as_array, epsilon, max_abs
from osop_jax.interop.cvxpy.leaves import Part, is_mirrored, pattern_of
from osop_jax.linalg import Sparse, as_operator

# Symmetry or a pattern may be off by this share of the largest entry, and is then restored. That
# admits rounding and the steps of finite differences, but not one triangle or another matrix.
_STRUCTURE = 1e-2


class Input:
    """One parameter of a layer."""

    def __init__(self, parameter: Any, parts: list[Part], gp: bool) -> None:
        self.parameter = parameter
        self.name = parameter.name()
        self.parts = parts
        self.pattern = pattern_of(parameter)
        self.is_logged = gp and any(part.kind == "log" for part in parts)

    def convert(self, value: Any, dtype: np.dtype) -> Any:
        """The value as a dense array, or as a `Sparse` if both it and the parameter are sparse."""
        if value is None:
            raise TypeError(f"The parameter `{self.name}` needs a value, but got None.")
        if sparse.issparse(value) or hasattr(value, "todense"):
            value = as_operator(value, self.name, dtype)
            if self.pattern is None or self.parameter.is_complex():
                value = value.to_dense()
        if not isinstance(value, Sparse):
            value = self._dense(value, dtype)
        if value.shape != self.parameter.shape:
            is_batch = value.shape[1:] == self.parameter.shape
            raise ValueError(
                f"The parameter `{self.name}` must have shape {self.parameter.shape}, but has "
                f"shape {value.shape}.{' For a batch, use jax.vmap.' if is_batch else ''}"
            )
        return value

    def _dense(self, value: Any, dtype: np.dtype) -> Any:
        if not self.parameter.is_complex():
            return as_array(value, self.name, dtype)
        convert = jnp.asarray if is_traced(value) else np.asarray
        return convert(value, np.result_type(dtype, np.complex64))

    def lower(self, value: Any) -> tuple[list[Array], dict[str, Array]]:
        """The numbers of each part, and for each declared property whether the value breaks it."""
        given = value
        broken = {}
        if self.pattern is not None:
            value, stray = _on_pattern(given, self.pattern)
            broken["zero outside its pattern"] = stray > _STRUCTURE * max_abs(value)
        elif is_mirrored(self.parameter):
            mirror = given.mT.conj() if self.parameter.is_hermitian() else given.mT
            value = (given + mirror) / 2
            adjective = "Hermitian" if self.parameter.is_complex() else "symmetric"
            broken[adjective] = max_abs(given - mirror) > _STRUCTURE * max_abs(value)
        broken.update(self._breaches(lax.stop_gradient(value)))
        return [self._numbers(value, part) for part in self.parts], broken

    def _numbers(self, value: Array, part: Part) -> Array:
        if self.pattern is None:
            value = value[part.entries].ravel()
        elif part.size != value.size:  # CVXPY keeps this part in full.
            value = jnp.zeros(self.parameter.shape, value.dtype).at[self.pattern].set(value)
            value = value[part.entries]
        if part.kind == "log":
            # The stand-in keeps the derivative finite. A NaN goes on to the solver, which names it.
            return jnp.log(jnp.where(value <= 0, 1, value))
        return value.imag if part.kind == "imag" else value.real

    def _breaches(self, value: Array) -> Iterator[tuple[str, Array]]:
        """CVXPY's proof of convexity rests on these properties. A NaN breaks none of them."""
        declared = self.parameter.attributes
        if self.is_logged:
            yield "positive", jnp.any(value <= 0)
        elif declared["nonneg"] or declared["pos"]:
            yield "non-negative", jnp.any(value < 0)
        if declared["nonpos"] or declared["neg"]:
            yield "non-positive", jnp.any(value > 0)
        if declared["imag"]:
            yield "imaginary", max_abs(value.real) > _STRUCTURE * max_abs(value)
        if declared["PSD"]:
            yield "positive semidefinite", _has_negative_eigenvalue(value)
        if declared["NSD"]:
            yield "negative semidefinite", _has_negative_eigenvalue(-value)
        if declared["bounds"] is not None:
            lower, upper = (self._bound(bound, value) for bound in declared["bounds"])
            yield "within its bounds", jnp.any((value < lower) | (value > upper))

    def _bound(self, bound: Any, value: Array) -> np.ndarray:
        """A bound for each entry of the value. One that is an expression is not checked."""
        if sparse.issparse(bound):
            bound = bound.toarray()
        elif not isinstance(bound, np.ndarray | numbers.Real):
            bound = np.nan
        full = np.broadcast_to(bound, self.parameter.shape)
        return np.asarray(full if self.pattern is None else full[self.pattern], value.dtype)


def _on_pattern(value: Any, pattern: tuple[np.ndarray, ...]) -> tuple[Array, Array]:
    """The entries on the pattern, and the size of the largest one that is off it."""
    if not isinstance(value, Sparse):
        return value[pattern], max_abs(value.at[pattern].set(0))
    # Each stored entry is looked up in its row of the pattern, so nothing is made dense.
    order = np.lexsort(pattern[::-1])
    columns = jnp.asarray(pattern[1][order], value.cols.dtype)
    starts = jnp.asarray(np.searchsorted(pattern[0][order], np.arange(value.shape[0] + 1)))
    at = starts[value.rows]
    end = starts[value.rows + 1]
    longest = int(np.bincount(pattern[0]).max())
    for power in reversed(range(longest.bit_length())):
        ahead = at + 2**power
        at = jnp.where((ahead < end) & (columns[ahead] <= value.cols), ahead, at)
    found = (at < end) & (columns[at] == value.cols)
    entries = jnp.zeros(order.size, value.dtype)
    entries = entries.at[jnp.asarray(order)[at]].add(jnp.where(found, value.values, 0))
    return entries, max_abs(jnp.where(found, 0, value.values))


def _has_negative_eigenvalue(matrix: Array) -> Array:
    """Whether Cholesky's method fails, after a shift that covers the rounding of a Gram matrix."""
    order = matrix.shape[-1]
    largest = max_abs(matrix)
    shift = max(epsilon(matrix) ** 0.5, 4 * order * epsilon(matrix))
    shifted = shift * jnp.broadcast_to(jnp.eye(order, dtype=matrix.dtype), matrix.shape)
    factor = jnp.linalg.cholesky(matrix / largest.astype(matrix.dtype) + shifted)
    return jnp.any(jnp.isnan(factor)) & (largest > 0) & jnp.all(jnp.isfinite(matrix))
