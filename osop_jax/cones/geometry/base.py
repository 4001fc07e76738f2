from osop_jax.cones.base import Batch as Batch  # FORWARD
from osop_jax.cones.base import Move as Move  # FORWARD
from osop_jax.cones.base import Root as Root  # FORWARD
