from osop_jax.cones.geometry import padded as padded  # FORWARD
