from osop_jax.scaling.shapes import (
    check_start,  # noqa: F401  # FORWARD
    start_like,  # noqa: F401  # FORWARD
)
