from osop_jax.linalg.vectors import fold as fold  # FORWARD
