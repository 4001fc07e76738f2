"""Whether a sparse factorisation is affordable, from the pattern alone.

qdldl shows its ordering only after it has factored, which may take hours and cannot be interrupted.
So this plays out a minimum-degree elimination on the graph, many pivots at a time. The envelope of
what is left bounds the rest of the work, and it stops as soon as that settles the question.
"""

import functools
import hashlib

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from osop_jax.backend.tracing.fingerprint import Keyed
from osop_jax.linalg.matrices import Dense
from osop_jax.linalg.sparse_matrix import Sparse

_ROUNDS = 60  # A mesh of 200,000 points is all gone after about 50.
_ROUNDS_PER_BOUND = 3  # The envelope costs about as much as that many.
_LUBY_ROUNDS = 3  # They find nearly all the pivots that a round can have.

# The search may read so many times the first graph's edges, and always a few million.
_READS = 40
_FREE_READS = 2 * 10**6
# It gives up sooner once the graph has grown so many times, if the bound is many times too high.
_GROWN = 3
_HOPELESS = 10


def can_factor(Q: Dense | Sparse, A: Dense | Sparse, operations: float) -> bool:
    """Whether some order factors `[Q, Aᵀ; A, D]` in so many operations. It errs towards no.

    The operations are the sum of the squares of the factor's column counts.
    """
    m, n = A.shape
    if (m + n) ** 3 / 3 <= operations:
        return True
    parts = *_places(Q), *_places(A)
    digest = hashlib.sha256()
    for part in parts:
        digest.update(np.ascontiguousarray(part).data)
    return _can_factor(Keyed(list(parts), (digest.digest(), parts[0].size)), m, n, operations)


def forget_patterns() -> None:
    """Drop the answers that are kept."""
    _can_factor.cache_clear()


def _places(matrix: Dense | Sparse) -> tuple[np.ndarray, ...]:
    if isinstance(matrix, Sparse):
        return np.asarray(matrix.rows), np.asarray(matrix.cols)
    return tuple(np.indices(matrix.shape, np.int32).reshape(2, -1))


@functools.lru_cache(maxsize=256)
def _can_factor(places: Keyed, m: int, n: int, operations: float) -> bool:
    """A pattern is often solved many times, so the answers are kept."""
    Q_rows, Q_cols, A_rows, A_cols = places.value
    places.value.clear()  # The cache keeps the key, and must not keep the arrays.
    diagonal = np.arange(m + n, dtype=np.int32)
    rows = np.concatenate([Q_rows, A_rows + n, diagonal])
    cols = np.concatenate([Q_cols, A_cols, diagonal])
    graph = csr_array((np.ones(rows.size, bool), (rows, cols)), (m + n, m + n))
    return _eliminates_within(graph + graph.T, operations)


def _eliminates_within(graph: csr_array, operations: float) -> bool:
    """Each node is its own neighbour. Nodes with the same neighbours merge, and `sizes` add up."""
    rng = np.random.default_rng(0)
    sizes = np.ones(graph.shape[0])
    first_edges = graph.nnz
    reads = _READS * first_edges + _FREE_READS
    for number in range(_ROUNDS):
        if number % _ROUNDS_PER_BOUND == 0:
            bound = _within_envelope(graph, sizes)
            if bound <= operations:
                return True
            if graph.nnz > _GROWN * first_edges and bound > _HOPELESS * operations:
                return False

        heights = graph @ sizes
        is_pivot = _pivots(graph, heights, rng)
        reads -= graph.nnz
        most_fill = np.sum(np.square(np.diff(graph.indptr)[is_pivot], dtype=float))
        if most_fill > reads:
            break
        operations -= _operations(sizes[is_pivot], heights[is_pivot])
        if operations < 0 or is_pivot.all():
            return operations >= 0
        rest = graph[~is_pivot]
        border = rest[:, is_pivot]
        graph = rest[:, ~is_pivot] + border @ border.T

        hashes = graph @ rng.integers(2**40, size=graph.shape[0])
        _, kept, merged = np.unique(hashes, return_index=True, return_inverse=True)
        graph = graph[kept][:, kept]
        sizes = np.bincount(merged, sizes[~is_pivot])
    return _within_envelope(graph, sizes) <= operations


def _pivots(graph: csr_array, heights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Nodes of low degree, no two of which touch, by Luby's rounds."""
    rank = heights + rng.random(heights.size)
    is_open = heights <= 1.5 * np.quantile(heights, 0.1)
    is_pivot = np.zeros_like(is_open)
    for _ in range(_LUBY_ROUNDS):
        is_pivot |= is_open & (_least(graph, np.where(is_open, rank, np.inf)) == rank)
        is_open &= ~(graph @ is_pivot)
    return is_pivot


def _least(graph: csr_array, values: np.ndarray) -> np.ndarray:
    """For each node, the least value among its neighbours."""
    return np.minimum.reduceat(values[graph.indices], graph.indptr[:-1])


def _operations(sizes: np.ndarray, heights: np.ndarray) -> float:
    """Of eliminating nodes of these sizes, whose first columns have these heights."""
    return float(np.sum(heights**3 - (heights - sizes) ** 3) / 3)


def _within_envelope(graph: csr_array, sizes: np.ndarray) -> float:
    """The operations in Cuthill and McKee's reversed order, if the whole envelope fills in."""
    # SciPy sorts each node's neighbours by insertion, which is quick only if they come sorted.
    by_degree = np.argsort(np.diff(graph.indptr), kind="stable")
    in_order = graph[by_degree][:, by_degree].sorted_indices()
    order = by_degree[reverse_cuthill_mckee(in_order, symmetric_mode=True)]
    # A row counts in each column from that of its first neighbour to its own.
    entering = np.bincount(_least(graph, np.argsort(order)), sizes, order.size)
    heights = np.cumsum(entering - sizes[order]) + sizes[order]
    return _operations(sizes[order], heights)
