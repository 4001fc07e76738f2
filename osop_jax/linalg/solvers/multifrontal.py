"""`L·diag(signs)·Lᵀ` of a sparse matrix with much fill, by dense operations on its fronts.

Like qdldl it does not pivot, takes pivots of either sign, and fails only at a zero one.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dgemv, dsyrk, dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf

from osop_jax.linalg.solvers.fronts import Front, Plan

# The most pivots at a time. Each change of sign among them costs a pass over their block.
_PANEL = 384
# An update is added by strips of so many columns, which skips most of its upper triangle.
_STRIP = 128


class ZeroPivotError(ArithmeticError):
    """A pivot is zero or NaN."""


class _Panel(NamedTuple):
    """Consecutive columns of `L`: a triangle on the rows `own`, and a block on the rows `later`."""

    own: slice
    later: np.ndarray
    triangle: np.ndarray
    block: np.ndarray
    signs: np.ndarray


class Multifrontal:
    """The factor of the matrix that has these stored `values`, and the pattern of the `plan`."""

    def __init__(self, plan: Plan, values: np.ndarray) -> None:
        self._order = plan.order
        self._panels: list[_Panel] = []
        updates: dict[int, list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
        for number, front in enumerate(plan.fronts):
            matrix = _assemble(front, values, updates.pop(number, []))
            updates[front.parent].append((front.rows_in_parent, self._eliminate(front, matrix)))

    def solve(self, b: np.ndarray) -> np.ndarray:
        x = b[self._order].astype(float)
        for own, later, triangle, block, signs in self._panels:
            x[own] = signs * dtrsv(triangle, x[own], lower=True)
            if later.size:
                x[later] -= dgemv(1, block, x[own])
        for own, later, triangle, block, signs in reversed(self._panels):
            if later.size:
                x[own] -= signs * dgemv(1, block, x[later], trans=True)
            x[own] = dtrsv(triangle, x[own], lower=True, trans=True)
        solution = np.empty_like(x)
        solution[self._order] = x
        return solution

    def is_definite(self) -> bool:
        return all(panel.signs.min() > 0 for panel in self._panels)

    def _eliminate(self, front: Front, matrix: np.ndarray) -> np.ndarray:
        """Keep the columns of the front's pivots, and return its update."""
        for start in range(0, front.pivots, _PANEL):
            width = min(_PANEL, front.pivots - start)
            triangle, signs = _signed_cholesky(matrix[:width, :width])
            block, matrix = _schur_complement(matrix, triangle, signs)
            own = slice(front.rows[start], front.rows[start] + width)
            self._panels.append(_Panel(own, front.rows[start + width :], triangle, block, signs))
        return matrix


def _assemble(
    front: Front, values: np.ndarray, updates: list[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    size = front.rows.size
    flat = np.zeros(size * size)
    flat[front.places] = values[front.sources]
    for rows, update in updates:
        for start in range(0, rows.size, _STRIP):
            strip = slice(start, start + _STRIP)
            places = size * rows[strip, None] + rows[start:]
            np.add.at(flat, places.ravel(), update[start:, strip].ravel(order="F"))
    return flat.reshape((size, size), order="F")


def _schur_complement(
    matrix: np.ndarray, triangle: np.ndarray, signs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rest of the leading pivots' columns, times their signs, and what they leave."""
    width = signs.size
    block = matrix[width:, :width]
    rest = matrix[width:, width:]
    if not rest.size:
        return np.empty((0, width)), np.empty((0, 0))
    block = dtrsm(1, triangle, block, side=True, lower=True, trans_a=True)
    for sign in 1, -1:
        columns = block[:, signs == sign]
        if columns.size:
            rest = dsyrk(-sign, columns, 1, rest, lower=True, overwrite_c=True)
    return block, rest


def _signed_cholesky(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`L` and the signs, by Cholesky's method on each run of pivots that have one sign."""
    size = len(matrix)
    triangle = np.zeros((size, size), order="F")
    signs = np.empty(size)
    start = 0
    while start < size:
        run, sign = _definite_run(matrix)
        end = start + len(run)
        signs[start:end] = sign
        block, matrix = _schur_complement(matrix, run, signs[start:end])
        triangle[start:end, start:end] = run
        triangle[end:, start:end] = sign * block
        start = end
    return triangle, signs


def _definite_run(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """Cholesky's factor of the longest leading block that is definite, and that block's sign."""
    sign = np.sign(matrix[0, 0])
    agrees = sign * matrix.diagonal() > 0
    length = agrees.size if agrees.all() else agrees.argmin()
    while length:
        factor, failed_at = dpotrf(sign * matrix[:length, :length], lower=True, overwrite_a=True)
        if not failed_at:
            return factor, sign
        length = failed_at - 1
    raise ZeroPivotError
