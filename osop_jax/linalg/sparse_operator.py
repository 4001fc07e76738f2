from osop_jax.linalg.solvers.entries import map_entries  # noqa: F401  # FORWARD
from osop_jax.linalg.sparse_matrix import Sparse  # noqa: F401  # FORWARD
from osop_jax.linalg.stored import SparseMatrix  # noqa: F401  # FORWARD
from osop_jax.linalg.vectors import (
    add_at,  # noqa: F401  # FORWARD
    take,  # noqa: F401  # FORWARD
)
