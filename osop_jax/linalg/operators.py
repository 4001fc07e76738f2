from osop_jax.linalg.matrices import Dense as Dense  # FORWARD
from osop_jax.linalg.matrices import Matrix as Operator  # noqa: F401  # FORWARD
from osop_jax.linalg.matrices import MatrixFree as MatrixFree  # FORWARD
from osop_jax.linalg.vectors import probe_vector as probe_vector  # FORWARD
from osop_jax.linalg.vectors import probe_vectors as probe_vectors  # FORWARD
