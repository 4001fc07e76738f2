"""The plan of a multifrontal factorisation: which pivots go together, and where each entry goes.

A front is a dense matrix over some pivots and the later rows that they reach. Eliminating the
pivots leaves an update on those rows, which is added into the parent front. See Liu, "The
multifrontal method for sparse matrix solution: theory and practice".
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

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
