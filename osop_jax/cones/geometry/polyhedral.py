from osop_jax.cones.polyhedral import Equalities as Equalities  # FORWARD
from osop_jax.cones.polyhedral import Orthant as Orthant  # FORWARD
