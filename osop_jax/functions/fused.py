from osop_jax.functions.ordered import TotalVariation as TotalVariation  # FORWARD
