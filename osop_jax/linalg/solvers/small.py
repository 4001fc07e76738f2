from osop_jax.linalg.solvers.dense import (
    SmallSolver,  # noqa: F401  # FORWARD
    is_small,  # noqa: F401  # FORWARD
)
