from osop_jax.linalg.gram import (
    slots_of,  # noqa: F401  # FORWARD
    suits_pairs,  # noqa: F401  # FORWARD
)
from osop_jax.linalg.sparse_matrix import (
    streamed,  # noqa: F401  # FORWARD
    with_reverse_mode,  # noqa: F401  # FORWARD
)
