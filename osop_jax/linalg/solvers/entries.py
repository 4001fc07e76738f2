"""BRIDGE: methods of `Matrix` as functions, until their callers are renamed."""

from collections.abc import Callable
from typing import Any

from jax import Array

from osop_jax.linalg.matrices import Matrix
from osop_jax.linalg.sparse_matrix import coordinates  # noqa: F401  # FORWARD


def symmetric_part(Q: Matrix) -> Matrix:
    return Q.symmetric_part()


def has_entries(A: Matrix) -> bool:
    return A.has_entries


def entrywise(A: Matrix, function: Callable[[Array], Array]) -> Matrix:
    return A.map_entries(function)


def map_entries(function: Callable[[Any], Any], A: Matrix) -> Matrix:
    return A.map_entries(function)


def column_norms(A: Matrix, weights: Array) -> Array:
    return A.column_norms(weights)


def row_norms(A: Matrix, weights: Array) -> Array:
    return A.row_norms(weights)


def diagonal(Q: Matrix) -> Array:
    return Q.diagonal()
