from osop_jax.composite.method import Saved  # noqa: F401  # FORWARD
