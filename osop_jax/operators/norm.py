from osop_jax.linalg.krylov import estimate_norm  # noqa: F401  # FORWARD
