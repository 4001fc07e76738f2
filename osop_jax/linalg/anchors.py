from osop_jax.linalg.centring import (
    anchored,  # noqa: F401  # FORWARD
    anchors,  # noqa: F401  # FORWARD
    may_need_anchors,  # noqa: F401  # FORWARD
)
