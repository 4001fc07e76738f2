from osop_jax.linalg.singular import solve_semidefinite  # noqa: F401  # FORWARD
