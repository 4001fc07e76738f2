"""Which solver serves which matrices."""

from osop_jax.linalg.bordered import Bordered, Padded
from osop_jax.linalg.operators import Dense, Operator
from osop_jax.linalg.solvers.base import KKTSolver
from osop_jax.linalg.solvers.bordered import BorderedSolver
from osop_jax.linalg.solvers.dense import DenseSolver
from osop_jax.linalg.solvers.iterative import IterativeSolver
from osop_jax.linalg.solvers.small import SmallSolver, is_small
from osop_jax.linalg.solvers.sparse import SparseSolver
from osop_jax.linalg.sparse_operator import Sparse

_NAMES = ("auto", "dense", "sparse", "cg")

LAPACK = "lapack"
"""An internal name: "dense", without the one-kernel form for small problems."""

# Limits on the number of entries of Q and A together.
_SMALL_SPARSE = 2**12
_SMALL_MATRIX_FREE = 2**16  # Expanding so few entries costs less than iterating.
_SMALL_LINEAR = 2**18  # With no Q and a wide, dense A.
_MOST_DENSE = 2**28  # Two gigabytes in float64.
_MOST_FACTORED = 2 * 10**7  # Beyond this, a factor with any fill outgrows the cache.

# A step with so many multiplications, and products with so many entries, takes about 0.2 ms.
_COMPACT_OPERATIONS = 2**22
_COMPACT_ENTRIES = 2**15


def choose_solver(name: str, Q: Operator, A: Operator) -> str:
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
        return "dense" if full <= _SMALL_MATRIX_FREE else "cg"
    sparse = sum(M.values.size for M in (Q, A) if isinstance(M, Sparse))
    if full <= max(_SMALL_SPARSE if sparse else _SMALL_LINEAR, 3 * dense):
        return "dense"
    return "sparse" if dense + sparse <= _MOST_FACTORED else "cg"


def is_compact(A: Operator) -> bool:
    """Whether a dense factorisation costs less than a sparse one's trips to the host.

    In float32 the host is still the better choice, since it factors in float64.
    """
    m, n = A.shape
    return A.dtype == float and n * n * (m + n) <= _COMPACT_OPERATIONS and m * n <= _COMPACT_ENTRIES


def kkt_solver(name: str, Q: Operator, A: Operator) -> KKTSolver:
    """The solver of that name for a symmetric `Q` and for `A`."""
    if isinstance(Q, Padded) and isinstance(A, Bordered):
        return BorderedSolver(kkt_solver(name, Q.base, A.base), A.border)
    name = name if name == LAPACK else choose_solver(name, Q, A)
    if name in ("dense", LAPACK):
        solver = SmallSolver if name == "dense" and is_small(A.shape) else DenseSolver
        return solver(Dense(Q.to_dense()), Dense(A.to_dense()))
    return SparseSolver.of(Q, A) if name == "sparse" else IterativeSolver(Q, A)  # type: ignore[arg-type]
