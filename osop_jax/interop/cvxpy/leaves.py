"""How CVXPY stores a parameter or a variable: as one or two real vectors of its free entries."""

import math
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.functions.kinks import with_value


class Part(NamedTuple):
    """The real or the imaginary part of a leaf, or its logarithm in a geometric program."""

    kind: Literal["real", "imag", "log"]
    entries: tuple[np.ndarray, ...]
    """The index in the leaf of each stored number."""
    start: int
    """Where those numbers begin in CVXPY's vector of all parameters, or of all variables."""
    size: int


def is_mirrored(leaf: Any) -> bool:
    """Whether the leaf is symmetric or Hermitian by declaration."""
    return any(leaf.attributes[name] for name in ("symmetric", "PSD", "NSD", "hermitian"))


def pattern_of(leaf: Any) -> tuple[np.ndarray, ...] | None:
    """The entries of a sparse or diagonal leaf that may be non-zero."""
    if leaf.attributes["diag"]:
        return np.diag_indices(leaf.shape[0])
    return None if leaf.sparse_idx is None else tuple(map(np.asarray, leaf.sparse_idx))


def parts_of(
    leaf: Any, renamed: dict[int, list[int]], places: dict[int, tuple[int, int]], gp: bool
) -> list[Part]:
    """The parts of a leaf that the program holds.

    Args:
        leaf: A parameter or a variable.
        renamed: The ids that CVXPY's reductions put in the place of each id.
        places: The start and the size of each of those.
        gp: Whether the problem is a geometric program.
    """
    ids = renamed.get(leaf.id, [leaf.id])
    kinds: list[Any] = ["log"] if gp else ["imag"] if leaf.is_imag() else ["real", "imag"]
    named = dict(zip(ids, kinds, strict=False))
    if gp:
        named[leaf.id] = "real"  # An exponent is used as it is.
    return [
        Part(kind, _entries(leaf, kind, places[key][1]), *places[key])
        for key, kind in named.items()
        if key in places
    ]


def _entries(leaf: Any, kind: str, size: int) -> tuple[np.ndarray, ...]:
    pattern = pattern_of(leaf)
    if pattern is not None and pattern[0].size == size:
        return pattern
    if size == leaf.size:
        return np.unravel_index(np.arange(size), leaf.shape, order="F") if leaf.shape else ()
    if is_mirrored(leaf):
        *batch, order, _ = leaf.shape
        i, j = np.triu_indices(order, int(kind == "imag" and leaf.is_hermitian()))
        if size == math.prod(batch) * i.size:
            *member, entry = np.unravel_index(np.arange(size), (*batch, i.size), order="F")
            return *member, i[entry], j[entry]
    raise ValueError(
        f"Layer cannot follow how CVXPY stores {leaf.name()}. Declare it with fewer attributes, "
        "and state the others as constraints."
    )


class Output:
    """Reads one variable from the program's solution."""

    def __init__(self, variable: Any, parts: list[Part]) -> None:
        self.shape = variable.shape
        self.sign = int(variable.is_nonneg()) - int(variable.is_nonpos())
        self.sources = [(part.kind, *_sources(variable, part)) for part in parts]

    def read(self, x: Array) -> Array:
        """The variable's value, as a dense array."""
        value = jnp.zeros(self.shape, x.dtype)
        for kind, places, signs in self.sources:
            stored = jnp.exp(x[places]) if kind == "log" else x[places]
            part = stored * signs.astype(x.dtype)
            value = value.astype(complex_like(x)) + _times_i(part) if kind == "imag" else part
        if self.sign:  # A constraint holds to the tolerance only, but a declared sign is exact.
            return with_value(jnp.where(self.sign * value < 0, 0, value), value)
        return value


def complex_like(x: Array) -> np.dtype:
    """The complex type of the same precision."""
    return np.result_type(x.dtype, np.complex64)


def _times_i(x: Array) -> Array:
    return 1j * x.astype(complex_like(x))


def _sources(variable: Any, part: Part) -> tuple[np.ndarray, np.ndarray]:
    """For each entry of a variable, its place in `x`, and a factor of 1, 0 or −1."""
    places = np.full(variable.shape, part.start, np.int32)
    signs = np.zeros(variable.shape, np.int8)
    stored = part.start + np.arange(part.size) if variable.shape else part.start
    if is_mirrored(variable):
        *member, i, j = part.entries
        places[*member, j, i] = stored
        signs[*member, j, i] = -1 if part.kind == "imag" and variable.is_hermitian() else 1
    places[part.entries] = stored
    signs[part.entries] = 1
    return places, signs
