from osop_jax.linalg.singular import (
    MAX_DIRECT_SIZE,  # noqa: F401  # FORWARD
    filtered_if_singular,  # noqa: F401  # FORWARD
    pseudo_inverses,  # noqa: F401  # FORWARD
    solve_by_filtering,  # noqa: F401  # FORWARD
    solve_by_normal_equations,  # noqa: F401  # FORWARD
)
