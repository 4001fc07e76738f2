from osop_jax.scaling.log_weights import balance_feedback  # noqa: F401  # FORWARD
