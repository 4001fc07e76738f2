"""A layer's parameters and variables: how CVXPY stores them, and the checks of their values.

CVXPY stores each as one or two real vectors of its free entries.
"""

import math
import numbers
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from osop_jax.backend.tracing.pytree import is_traced
from osop_jax.core.arrays import as_array, epsilon, max_abs
from osop_jax.functions.kinks import with_value
from osop_jax.linalg import Sparse, as_operator

# An entry may break symmetry or a pattern by this share of the largest entry in its row, or in its
# column if that is less. That admits the steps of finite differences, but not another matrix.
_STRUCTURE = 1e-2
# Cancellation leaves this many roundings of the largest entry of all in a row that should be zero.
_CANCELLATION = 16

_PROPERTIES = ("nonneg", "pos", "nonpos", "neg", "imag", "PSD", "NSD")


class Part(NamedTuple):
    """The real or the imaginary part of a leaf, or its logarithm in a geometric program."""

    kind: Literal["real", "imag", "log"]
    entries: tuple[np.ndarray, ...]
    """The index in the leaf of each stored number."""
    start: int
    """Where those numbers begin in CVXPY's vector of all parameters, or of all variables."""
    size: int
    is_whole: bool
    """Whether every entry is stored, by columns, whatever the leaf's structure."""


def _is_mirrored(leaf: Any) -> bool:
    """Whether the leaf is symmetric or Hermitian by declaration."""
    return any(leaf.attributes[name] for name in ("symmetric", "PSD", "NSD", "hermitian"))


def _pattern_of(leaf: Any) -> tuple[np.ndarray, ...] | None:
    """The entries of a sparse or diagonal leaf that may be non-zero."""
    pattern = np.diag_indices(leaf.shape[0]) if leaf.attributes["diag"] else leaf.sparse_idx
    return None if pattern is None else _indices(*pattern)


def _indices(*axes: Any) -> tuple[np.ndarray, ...]:
    """In int32, since JAX ties a wider array to the precision in which it first met it."""
    return tuple(np.asarray(axis, np.int32) for axis in axes)


def parts_of(
    leaf: Any, renamed: dict[int, list[int]], places: dict[int, tuple[int, Any]], gp: bool
) -> list[Part]:
    """The parts of a leaf that the program holds.

    Args:
        leaf: A parameter or a variable.
        renamed: The ids that CVXPY's reductions put in the place of each id.
        places: For each of those ids, where its leaf starts, and that leaf.
        gp: Whether the problem is a geometric program.
    """
    ids = renamed.get(leaf.id, [leaf.id])
    kinds: list[Any] = ["log"] if gp else ["imag"] if leaf.is_imag() else ["real", "imag"]
    named = dict(zip(ids, kinds, strict=False))
    if gp:
        named[leaf.id] = "real"  # An exponent is used as it is.
    return [_part(leaf, kind, *places[key]) for key, kind in named.items() if key in places]


def _part(leaf: Any, kind: Any, start: int, stored: Any) -> Part:
    # The size would not tell, since a pattern may list every entry, which it does by rows.
    is_whole = stored.shape == leaf.shape
    if not is_whole:
        entries = _free_entries(leaf, kind, stored.size)
    else:
        entries = np.unravel_index(np.arange(leaf.size), leaf.shape, "F") if leaf.shape else ()
    return Part(kind, _indices(*entries), start, stored.size, is_whole)


def _free_entries(leaf: Any, kind: str, size: int) -> tuple[np.ndarray, ...]:
    pattern = _pattern_of(leaf)
    if pattern is not None and pattern[0].size == size:
        return pattern
    if _is_mirrored(leaf):
        *batch, order, _ = leaf.shape
        i, j = np.triu_indices(order, int(kind == "imag" and leaf.is_hermitian()))
        if size == math.prod(batch) * i.size:
            *member, entry = np.unravel_index(np.arange(size), (*batch, i.size), order="F")
            return *member, i[entry], j[entry]
    raise ValueError(
        f"Layer cannot follow how CVXPY stores {leaf.name()}. Declare it with fewer attributes, "
        "and state the others as constraints."
    )


class Term(NamedTuple):
    """For each entry of an output, a place in the program's solution and a factor."""

    kind: str
    """As for a `Part`."""
    places: np.ndarray
    factors: np.ndarray


class Output(NamedTuple):
    """A variable or a dual: the sum of its terms in the `vector` "x" or "y" of the solution."""

    vector: str
    shape: tuple[int, ...]
    terms: list[Term]
    sign: int = 0

    @classmethod
    def of(cls, variable: Any, parts: list[Part]) -> "Output":
        """That of a variable which the program holds in these parts."""
        sign = int(variable.is_nonneg()) - int(variable.is_nonpos())
        return cls("x", variable.shape, [_term(variable, part) for part in parts], sign)

    def read(self, vector: Array) -> Array:
        """The value, as a dense array."""
        value = jnp.zeros(self.shape, vector.dtype)
        for kind, places, factors in self.terms:
            stored = jnp.exp(vector[places]) if kind == "log" else vector[places]
            part = stored * np.asarray(factors, vector.dtype)
            part = _times_i(part) if kind == "imag" else part
            common = np.result_type(value.dtype, part.dtype)
            value = value.astype(common) + part.astype(common)
        if self.sign:  # A constraint holds to the tolerance only, but a declared sign is exact.
            return with_value(jnp.where(self.sign * value < 0, 0, value), value)
        return value


def _complex_type(dtype: np.dtype) -> np.dtype:
    """The complex type of the same precision."""
    return np.result_type(dtype, np.complex64)


def _times_i(x: Array) -> Array:
    return 1j * x.astype(_complex_type(x.dtype))


def _term(variable: Any, part: Part) -> Term:
    """The factors are 1, 0 or −1."""
    places = np.full(variable.shape, part.start, np.int32)
    signs = np.zeros(variable.shape, np.int8)
    stored = part.start + np.arange(part.size) if variable.shape else part.start
    if _is_mirrored(variable):
        *member, i, j = part.entries
        places[*member, j, i] = stored
        signs[*member, j, i] = -1 if part.kind == "imag" and variable.is_hermitian() else 1
    places[part.entries] = stored
    signs[part.entries] = 1
    return Term(part.kind, places, signs)


class Input:
    """One parameter of a layer. It keeps what the parameter declares, and no object of CVXPY's."""

    def __init__(self, parameter: Any, parts: list[Part], gp: bool) -> None:
        self.name = parameter.name()
        self.shape = parameter.shape
        self.is_complex = parameter.is_complex()
        self.is_mirrored = _is_mirrored(parameter)
        self.is_hermitian = parameter.is_hermitian()
        self.declared = {name: bool(parameter.attributes[name]) for name in _PROPERTIES}
        self.parts = parts
        self.pattern = _pattern_of(parameter)
        self.is_logged = gp and any(part.kind == "log" for part in parts)
        self.bounds = [self._bound(bound) for bound in parameter.attributes["bounds"] or ()]

    def convert(self, value: Any, dtype: np.dtype) -> Any:
        """The value as a dense array, or as a `Sparse` if both it and the parameter are sparse."""
        if value is None:
            raise TypeError(f"The parameter `{self.name}` needs a value, but got None.")
        if any(map(np.ma.is_masked, jax.tree.leaves(value))):
            raise ValueError(
                f"The parameter `{self.name}` has masked entries. Give them values with `.filled`."
            )
        if sparse.issparse(value) or hasattr(value, "todense"):
            value = as_operator(value, self.name, dtype)
            if self.pattern is None or self.is_complex:
                value = value.todense()
        if not isinstance(value, Sparse):
            value = self._dense(value, dtype)
        if value.shape != self.shape:
            is_batch = value.shape[1:] == self.shape
            raise ValueError(
                f"The parameter `{self.name}` must have shape {self.shape}, but has "
                f"shape {value.shape}.{' For a batch, use jax.vmap.' if is_batch else ''}"
            )
        return value

    def _dense(self, value: Any, dtype: np.dtype) -> Any:
        if not self.is_complex:
            return as_array(value, self.name, dtype)
        convert = jnp.asarray if is_traced(value) else np.asarray
        return convert(value, _complex_type(dtype))

    def lower(self, value: Any) -> tuple[list[Array], dict[str, Array]]:
        """The numbers of each part, and for each declared property whether the value breaks it."""
        given = value
        broken = {}
        if self.pattern is not None:
            value, stray, places = _on_pattern(given, self.pattern)
            scale = _scale_beside(value, self.pattern, places, given.shape)
            broken["zero outside its pattern"] = _is_significant(stray, scale, value)
        elif self.is_mirrored:
            mirror = given.mT.conj() if self.is_hermitian else given.mT
            value = (given + mirror) / 2
            by_row = jnp.max(jnp.abs(value), axis=-1, keepdims=True)
            scale = jnp.minimum(by_row, by_row.mT)
            adjective = "Hermitian" if self.is_complex else "symmetric"
            broken[adjective] = _is_significant(given - mirror, scale, value)
        broken.update(self._breaches(lax.stop_gradient(value)))
        return [self._numbers(value, part) for part in self.parts], broken

    def _numbers(self, value: Array, part: Part) -> Array:
        if self.pattern is None:
            value = value[part.entries].ravel()
        elif part.is_whole:
            value = jnp.zeros(self.shape, value.dtype).at[self.pattern].set(value)
            value = value[part.entries]
        if part.kind == "log":
            # The stand-in keeps the derivative finite. A NaN goes on to the solver, which names it.
            return jnp.log(jnp.where(value <= 0, 1, value))
        return value.imag if part.kind == "imag" else value.real

    def _breaches(self, value: Array) -> Iterator[tuple[str, Array]]:
        """CVXPY's proof of convexity rests on these properties. A NaN breaks none of them."""
        declared = self.declared
        if self.is_logged:
            yield "positive", jnp.any(value <= 0)
        elif declared["nonneg"] or declared["pos"]:
            yield "non-negative", jnp.any(value < 0)
        if declared["nonpos"] or declared["neg"]:
            yield "non-positive", jnp.any(value > 0)
        if declared["imag"]:
            yield "imaginary", _is_significant(value.real, jnp.abs(value), value)
        if declared["PSD"]:
            yield "positive semidefinite", _has_negative_eigenvalue(value)
        if declared["NSD"]:
            yield "negative semidefinite", _has_negative_eigenvalue(-value)
        if self.bounds:
            lower, upper = (bound.astype(value.dtype) for bound in self.bounds)
            yield "within its bounds", jnp.any((value < lower) | (value > upper))

    def _bound(self, bound: Any) -> np.ndarray:
        """A bound for each entry of the value. One that is an expression is not checked."""
        if sparse.issparse(bound):
            bound = bound.toarray()
        elif not isinstance(bound, np.ndarray | numbers.Real):
            bound = np.nan
        full = np.broadcast_to(bound, self.shape)
        return full if self.pattern is None else full[self.pattern]


def _is_significant(departure: Array, scale: Array, value: Array) -> Array:
    """Whether some entry departs from a structure by more than is allowed at its scale."""
    rounding = _CANCELLATION * epsilon(value) * max_abs(value)
    return jnp.any(jnp.abs(departure) > _STRUCTURE * scale + rounding)


def _scale_beside(entries: Array, pattern: Any, places: Any, shape: tuple[int, ...]) -> Array:
    """For each place, the largest of the pattern's entries in its row, or its column if less."""
    sizes = jnp.abs(lax.stop_gradient(entries))
    scale = max_abs(sizes)
    for listed, at, length in zip(pattern, places, shape, strict=True):
        largest = jnp.zeros(length, sizes.dtype).at[listed].max(sizes)
        is_empty = np.bincount(listed, minlength=length) == 0
        scale = jnp.minimum(scale, jnp.where(is_empty, jnp.inf, largest)[at])
    return scale


def _on_pattern(value: Any, pattern: tuple[np.ndarray, ...]) -> tuple[Array, Array, Any]:
    """The entries on the pattern; then those off it, with their index along each axis."""
    if not isinstance(value, Sparse):
        return value[pattern], value.at[pattern].set(0), jnp.indices(value.shape, sparse=True)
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
    return entries, jnp.where(found, 0, value.values), (value.rows, value.cols)


def _has_negative_eigenvalue(matrix: Array) -> Array:
    """Whether Cholesky's method fails, after a shift that covers the rounding of a Gram matrix."""
    order = matrix.shape[-1]
    largest = max_abs(matrix)
    shift = max(epsilon(matrix) ** 0.5, 4 * order * epsilon(matrix))
    shifted = shift * jnp.broadcast_to(jnp.eye(order, dtype=matrix.dtype), matrix.shape)
    factor = jnp.linalg.cholesky(matrix / largest.astype(matrix.dtype) + shifted)
    return jnp.any(jnp.isnan(factor)) & (largest > 0) & jnp.all(jnp.isfinite(matrix))
