from osop_jax.linalg.vectors import fold  # noqa: F401  # FORWARD
