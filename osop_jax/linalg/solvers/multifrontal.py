"""`L·diag(signs)·Lᵀ` of a sparse matrix with much fill, by dense operations on its fronts.

A front is a dense matrix over some pivots and the later rows that they reach. Eliminating the
pivots leaves an update on those rows, which is added into the parent front. See Liu, "The
multifrontal method for sparse matrix solution: theory and practice".

`plan` says which pivots go together, once for a pattern, and `Multifrontal` factors by it. Like
qdldl it does not pivot, takes pivots of either sign, and fails only at a zero one.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg.blas import dgemv, dsyrk, dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf

# Rough costs in nanoseconds. Their ratios decide which pivots share a front, and whether any do.
_FRONT = 100_000  # Python's part of one front, in a factorisation and its solves.
_DENSE_OPERATION = 0.03
_SPARSE_OPERATION = 0.35  # In qdldl.
_UPDATE_ENTRY = 4  # To add it into the parent.
_FACTOR_ENTRY = 5  # To read it in each of some five solves.

# Fronts store zeros, so they are taken only for this gain in time.
_LEAST_GAIN = 1.5
# A factor with less work, in all or for each of its entries, has no such gain to plan for.
_LEAST_OPERATIONS = 5 * 10**7
_LEAST_OPERATIONS_PER_ENTRY = 200

# The most pivots at a time. Each change of sign among them costs a pass over their block.
_PANEL = 384
# An update is added by strips of so many columns, which skips most of its upper triangle.
_STRIP = 128


class Front(NamedTuple):
    """One front, stored by columns, of which only the lower triangle counts.

    Attributes:
        rows: Its rows in the order of elimination. The first `pivots` are consecutive.
        sources, places: Which of the matrix's stored values it takes, and where it puts them.
        parent: The front that takes its update, or −1.
        rows_in_parent: Where the rows of that update lie there.
    """

    rows: np.ndarray
    pivots: int
    sources: np.ndarray
    places: np.ndarray
    parent: int
    rows_in_parent: np.ndarray


class Plan(NamedTuple):
    """The unknowns in the order of elimination, and the fronts, each after its children."""

    order: np.ndarray
    fronts: list[Front]

    @property
    def entries(self) -> int:
        """The most numbers that a factor stores."""
        return sum(front.pivots * front.rows.size for front in self.fronts)


def plan(
    upper: scipy.sparse.csc_matrix, lower: scipy.sparse.csc_matrix, order: np.ndarray
) -> Plan | None:
    """The plan for a matrix, or None if a factorisation entry by entry is about as quick.

    Args:
        upper: The matrix's upper triangle.
        lower: The pattern of its strictly lower factor, with sorted indices.
        order: The order of elimination that gave that factor.
    """
    heights = np.diff(lower.indptr)
    operations = np.sum(np.square(heights, dtype=float))
    if operations < max(_LEAST_OPERATIONS, _LEAST_OPERATIONS_PER_ENTRY * lower.nnz):
        return None
    parents = np.full(heights.size, -1)
    parents[heights > 0] = lower.indices[lower.indptr[:-1][heights > 0]]
    last_pivots = _amalgamate(parents.tolist(), heights.tolist())
    tops, counts = np.unique(last_pivots, return_counts=True)
    cost = sum(map(_cost, counts.tolist(), heights[tops].tolist()))
    if _LEAST_GAIN * cost > _SPARSE_OPERATION * operations + _FACTOR_ENTRY * lower.nnz:
        return None

    # A quasi-definite matrix bears any order. With each sign in one run, Cholesky's method serves.
    moved_from = np.lexsort((upper.diagonal()[order] > 0, last_pivots))
    moved_to = np.argsort(moved_from)
    ends = np.cumsum(counts)
    rows = []
    for top, count, end in zip(tops, counts, ends, strict=True):
        reached = moved_to[lower.indices[lower.indptr[top] : lower.indptr[top + 1]]]
        rows.append(np.concatenate([np.arange(end - count, end), np.sort(reached)]))
    order = order[moved_from]
    return Plan(order, _fronts(upper, np.argsort(order), rows, counts))


def _cost(pivots: int, height: int) -> float:
    """Of a front that has `height` rows below its pivots."""
    operations = pivots * (height * (height + pivots) + pivots * pivots / 3)
    stored = pivots * (height + pivots / 2)
    moved = height * height
    return _FRONT + _DENSE_OPERATION * operations + _UPDATE_ENTRY * moved + _FACTOR_ENTRY * stored


def _amalgamate(parents: list[int], heights: list[int]) -> np.ndarray:
    """The last pivot of each pivot's front. A front joins its parent if that lowers the cost."""
    counts = [1] * len(parents)
    last_pivots = list(range(len(parents)))
    for child, parent in enumerate(parents):
        if parent < 0:
            continue
        apart = _cost(counts[child], heights[child]) + _cost(counts[parent], heights[parent])
        if _cost(counts[child] + counts[parent], heights[parent]) <= apart:
            counts[parent] += counts[child]
            last_pivots[child] = parent
    for pivot in reversed(range(len(parents))):
        last_pivots[pivot] = last_pivots[last_pivots[pivot]]
    return np.array(last_pivots)


def _fronts(
    upper: scipy.sparse.csc_matrix, rank: np.ndarray, rows: list[np.ndarray], counts: np.ndarray
) -> list[Front]:
    """Give each entry to the front that eliminates its earlier index. `rank` numbers them anew."""
    entries = upper.tocoo()
    earlier = np.minimum(rank[entries.row], rank[entries.col])
    later = np.maximum(rank[entries.row], rank[entries.col])
    front_of = np.repeat(np.arange(counts.size), counts)
    by_front = np.argsort(front_of[earlier], kind="stable")
    ends = np.cumsum(np.bincount(front_of[earlier], minlength=counts.size))

    fronts = []
    for own, pivots, sources in zip(rows, counts, np.split(by_front, ends[:-1]), strict=True):
        places = (earlier[sources] - own[0]) * own.size + np.searchsorted(own, later[sources])
        reached = own[pivots:]
        parent = int(front_of[reached[0]]) if reached.size else -1
        rows_in_parent = np.searchsorted(rows[parent], reached)
        fronts.append(Front(own, int(pivots), sources, places, parent, rows_in_parent))
    return fronts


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
