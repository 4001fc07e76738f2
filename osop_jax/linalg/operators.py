from osop_jax.linalg.matrices import (
    Dense,  # noqa: F401  # FORWARD
    MatrixFree,  # noqa: F401  # FORWARD
)
from osop_jax.linalg.matrices import Matrix as Operator  # noqa: F401  # FORWARD
from osop_jax.linalg.vectors import (
    probe_vector,  # noqa: F401  # FORWARD
    probe_vectors,  # noqa: F401  # FORWARD
)
