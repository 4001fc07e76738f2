from osop_jax.linalg.centring import anchored as anchored  # FORWARD
from osop_jax.linalg.centring import anchors as anchors  # FORWARD
from osop_jax.linalg.centring import may_need_anchors as may_need_anchors  # FORWARD
