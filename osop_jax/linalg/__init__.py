"""Linear maps, norm estimates and linear solvers."""

from osop_jax.linalg.convert import as_operator, linear_operator, sparse
from osop_jax.linalg.krylov import conjugate_gradients, largest_eigenvalue, squared_norm
from osop_jax.linalg.matrices import Dense, Matrix, MatrixFree
from osop_jax.linalg.sparse_matrix import Sparse
from osop_jax.linalg.stored import SparseMatrix

__all__ = [
    "Dense",
    "Matrix",
    "MatrixFree",
    "Sparse",
    "SparseMatrix",
    "as_operator",
    "conjugate_gradients",
    "largest_eigenvalue",
    "linear_operator",
    "sparse",
    "squared_norm",
]
