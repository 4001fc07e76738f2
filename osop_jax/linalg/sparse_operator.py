from osop_jax.linalg.solvers.entries import map_entries as map_entries  # FORWARD
from osop_jax.linalg.sparse_matrix import Sparse as Sparse  # FORWARD
from osop_jax.linalg.stored import SparseMatrix as SparseMatrix  # FORWARD
from osop_jax.linalg.vectors import add_at as add_at  # FORWARD
from osop_jax.linalg.vectors import take as take  # FORWARD
