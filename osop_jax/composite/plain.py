from osop_jax.composite.baselines import (
    drs,  # noqa: F401  # FORWARD
    fbs,  # noqa: F401  # FORWARD
)
