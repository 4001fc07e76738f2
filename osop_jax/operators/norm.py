from osop_jax.linalg.krylov import estimate_norm as estimate_norm  # FORWARD
