from osop_jax.cones.base import Batch as Batch  # FORWARD
from osop_jax.cones.base import Blocks as Blocks  # FORWARD
from osop_jax.cones.base import Move as Move  # FORWARD
from osop_jax.cones.base import Root as Root  # FORWARD
from osop_jax.cones.base import ScaledPair as Scaled  # noqa: F401  # FORWARD
from osop_jax.cones.base import inner as inner  # FORWARD
from osop_jax.cones.base import root_stiffness as root_stiffness  # FORWARD
