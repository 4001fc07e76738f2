"""The cliques of a PSD block's pattern, merged as far as that makes an interior step cheaper.

Each column of a Cholesky factor is a clique of a chordal graph that holds the pattern. A clique has
its pivots, and a separator, which is what it shares with its parent in the elimination tree.
"""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from osop_jax.cones.psd import length_of
from osop_jax.linalg import Sparse
from osop_jax.linalg.solvers.cache import require_qdldl
from osop_jax.linalg.solvers.fill import can_factor

LEAST_ORDER = 50
"""A smaller block costs about a millisecond a step, which small ones would not lower."""

_FULLEST = 0.25  # With a larger share of its entries in the pattern, a block has one large clique.
_FREE_OPERATIONS = 5e7  # A factorisation that takes a hundredth of a second.
# The estimate is rough, and a whole block is also polished more readily.
_LEAST_GAIN = 2


class Cliques(NamedTuple):
    """Sets of a block's indices. Each entry of the pattern lies within one at least.

    Attributes:
        members: The indices of each clique, in increasing order. A parent follows its children.
        home: For each index, the clique in which it is a pivot. That is the last to hold it.
    """

    members: list[np.ndarray]
    home: np.ndarray

    @classmethod
    def whole(cls, order: int) -> "Cliques":
        """One clique for the whole block."""
        return cls([np.arange(order)], np.zeros(order, int))

    @property
    def sequence(self) -> np.ndarray:
        """The indices from the root outwards, so that a separator comes before its pivots."""
        return np.argsort(-self.home, kind="stable")


def _cost(order: Any, unknowns: Any) -> Any:
    """Rough microseconds of an interior step, for a block that couples so many unknowns.

    Separators that overlap are counted twice, so the unknowns' rates are below the measured ones.
    """
    eigenvalues = 6 + 0.4 * order**2 + 1e-3 * order**3
    pairs = 0.008 * unknowns**2
    factor = 1e-5 * unknowns**3
    return eigenvalues + pairs + factor


def find(order: int, i: np.ndarray, j: np.ndarray, varies: np.ndarray, hermitian: bool) -> Cliques:
    """The cliques of a block with these entries, or the whole block if they would not pay.

    Args:
        varies: For each entry, whether it depends on the variables.
    """
    if order < LEAST_ORDER or i.size > _FULLEST * length_of(order, hermitian):
        return Cliques.whole(order)
    factor = _symbolic_factor(order, i, j)
    if factor is None:
        return Cliques.whole(order)
    separators, eliminated = factor
    rank = np.argsort(eliminated)
    unknowns = np.bincount(np.minimum(rank[i], rank[j])[varies], minlength=order)
    tops, cost = _merge(separators, unknowns.tolist(), hermitian)
    if _LEAST_GAIN * cost > _cost(order, 0):
        return Cliques.whole(order)

    last_pivots, home = np.unique(tops, return_inverse=True)
    pivots = np.split(np.argsort(home, kind="stable"), np.cumsum(np.bincount(home))[:-1])
    ranks = ([*own, *separators[last]] for own, last in zip(pivots, last_pivots, strict=True))
    return Cliques([np.sort(eliminated[clique]) for clique in ranks], home[rank])


def _symbolic_factor(
    order: int, i: np.ndarray, j: np.ndarray
) -> tuple[list[tuple[int, ...]], np.ndarray] | None:
    """The rows below each pivot of a Cholesky factor, and the order of elimination.

    It is None if half of the block would fill in, which also takes long to find out by factoring.
    """
    rows = np.concatenate([np.minimum(i, j), np.arange(order)])
    cols = np.concatenate([np.maximum(i, j), np.arange(order)])
    values = np.where(rows == cols, 2.0 * order, -1.0)  # The diagonal dominates.
    pattern: Any = Sparse(values, rows, cols, (order, order))  # type: ignore[arg-type]
    no_rows = Sparse(pattern.values[:0], pattern.rows[:0], pattern.cols[:0], (0, order))
    if not can_factor(pattern, no_rows, max(_FREE_OPERATIONS, (order / 2) ** 3 / 3)):
        return None
    upper = scipy.sparse.csc_matrix((values, (rows, cols)))
    lower, _, eliminated = require_qdldl().Solver(upper, upper=True).factors()
    below = lower.indices.tolist()
    ends = lower.indptr.tolist()
    return [tuple(below[ends[k] : ends[k + 1]]) for k in range(order)], eliminated


def _merge(
    separators: list[tuple[int, ...]], unknowns: list[float], hermitian: bool
) -> tuple[list[int], float]:
    """For each pivot, the last one of its clique; and the cost of all the cliques.

    A clique joins its parent if that lowers the cost. Each entry of a separator is an unknown of
    both, so the widest separators are tried first.
    """
    order = len(separators)
    children = [k for k in range(order) if separators[k]]
    sizes = [len(separator) + 1 for separator in separators]
    # Children with one separator form a chain, of which the parent sees only the end.
    siblings = Counter(separators)
    lengths = [length_of(len(separator), hermitian) for separator in separators]
    shares = [length / siblings[key] for length, key in zip(lengths, separators, strict=True)]
    for child in children:
        unknowns[child] += lengths[child]
        unknowns[separators[child][0]] += shares[child]

    tops = list(range(order))

    def top_of(pivot: int) -> int:
        while tops[pivot] != pivot:
            tops[pivot] = tops[tops[pivot]]
            pivot = tops[pivot]
        return pivot

    for child in sorted(children, key=lambda k: -lengths[k]):
        parent = top_of(separators[child][0])
        size = sizes[parent] + sizes[child] - len(separators[child])
        left = unknowns[parent] - shares[child] + unknowns[child] - lengths[child]
        apart = _cost(sizes[parent], unknowns[parent]) + _cost(sizes[child], unknowns[child])
        if _cost(size, left) <= apart:
            tops[child] = parent
            sizes[parent] = size
            unknowns[parent] = left
    cost = sum(_cost(sizes[k], unknowns[k]) for k in range(order) if tops[k] == k)
    return [top_of(k) for k in range(order)], cost
