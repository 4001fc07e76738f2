from osop_jax.linalg.vectors import pick as pick  # FORWARD
