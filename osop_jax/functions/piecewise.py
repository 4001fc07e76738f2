from osop_jax.functions.entrywise import Kinked as Kinked  # FORWARD
