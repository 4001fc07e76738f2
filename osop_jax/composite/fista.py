from osop_jax.composite.baselines import (
    Momentum,  # noqa: F401  # FORWARD
    fista,  # noqa: F401  # FORWARD
)
