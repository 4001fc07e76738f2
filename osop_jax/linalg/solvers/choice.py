"""Which solver serves which matrices."""

from typing import NamedTuple

from osop_jax.linalg.matrices import Dense, Matrix
from osop_jax.linalg.solvers.base import KKTSolver
from osop_jax.linalg.solvers.bordered import Bordered, BorderedSolver, Padded
from osop_jax.linalg.solvers.condensed import DenseSolver, IterativeSolver, SmallSolver, is_small
from osop_jax.linalg.solvers.sparse import SparseSolver
from osop_jax.linalg.sparse_matrix import Sparse

_NAMES = ("auto", "dense", "sparse", "cg")

LAPACK = "lapack"
"""An internal name: "dense", without the one-kernel form for small problems."""

_MOST_DENSE = 2**28  # Entries of Q and A together: two gigabytes in float64.


class SolverLimits(NamedTuple):
    """What "auto" goes by. Sizes count the entries of `Q` and `A` together.

    Attributes:
        expand_sparse, expand_operator, expand_dense: The most entries in full at which such data
            is factored as a dense matrix. Data that fills a third of them always is.
        host_entries: The most stored entries that the host factors. Beyond this, "cg".
        dense_on_host: Whether a dense matrix may go there.
    """

    expand_sparse: int
    expand_operator: int
    expand_dense: int
    host_entries: int
    dense_on_host: bool


def choose_solver(name: str, Q: Matrix, A: Matrix, limits: SolverLimits) -> str:
    """Check a solver's name against the matrices, and resolve "auto"."""
    if not isinstance(name, str) or name not in _NAMES:
        raise ValueError(f"`linear_solver` must be one of {_NAMES}, but is {name!r}.")
    full = Q.shape[0] * (Q.shape[0] + A.shape[0])
    dense = sum(M.matrix.size for M in (Q, A) if isinstance(M, Dense))
    explicit = all(isinstance(M, Dense | Sparse) for M in (Q, A))
    if name == "sparse" and not explicit:
        raise ValueError('`linear_solver="sparse"` needs entries. For an operator, pass "cg".')
    if name == "dense" and full > max(_MOST_DENSE, dense):
        raise ValueError(
            f'`linear_solver="dense"` would store {full:,} entries, and the limit is '
            f'{_MOST_DENSE:,}. Pass "sparse" or "cg".'
        )
    if name != "auto":
        return name
    if not explicit:
        return "dense" if full <= limits.expand_operator else "cg"
    sparse = sum(M.values.size for M in (Q, A) if isinstance(M, Sparse))
    stays = dense > 0 and not limits.dense_on_host
    most = limits.expand_dense if stays or not sparse else limits.expand_sparse
    if full <= max(most, 3 * dense):
        return "dense"
    return "cg" if stays or dense + sparse > limits.host_entries else "sparse"


def kkt_solver(name: str, Q: Matrix, A: Matrix) -> KKTSolver:
    """The solver that `choose_solver` named, for a symmetric `Q` and for `A`."""
    if isinstance(Q, Padded) and isinstance(A, Bordered):
        return BorderedSolver(kkt_solver(name, Q.base, A.base), A.border)
    if name in ("dense", LAPACK):
        solver = SmallSolver if name == "dense" and is_small(A.shape) else DenseSolver
        return solver(Dense(Q.todense()), Dense(A.todense()))
    return SparseSolver.of(Q, A) if name == "sparse" else IterativeSolver(Q, A)  # type: ignore[arg-type]
