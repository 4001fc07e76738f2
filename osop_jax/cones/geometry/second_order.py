from osop_jax.cones.second_order import Arrow as Arrow  # FORWARD
from osop_jax.cones.second_order import SecondOrderBatch as SecondOrder  # noqa: F401  # FORWARD
