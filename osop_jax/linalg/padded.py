from osop_jax.linalg.vectors import pick  # noqa: F401  # FORWARD
