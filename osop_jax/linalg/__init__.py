"""Linear operators, norm estimates and linear solvers."""

from osop_jax.linalg.convert import as_operator, linear_operator, sparse
from osop_jax.linalg.krylov import conjugate_gradients, largest_eigenvalue, squared_norm
from osop_jax.linalg.operators import Dense, MatrixFree, Operator
from osop_jax.linalg.sparse_operator import Sparse, SparseMatrix

__all__ = [
    "Dense",
    "MatrixFree",
    "Operator",
    "Sparse",
    "SparseMatrix",
    "as_operator",
    "conjugate_gradients",
    "largest_eigenvalue",
    "linear_operator",
    "sparse",
    "squared_norm",
]
