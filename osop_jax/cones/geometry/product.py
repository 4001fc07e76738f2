from osop_jax.cones.geometry import Geometry as Geometry  # FORWARD
from osop_jax.cones.geometry import geometry_of as geometry_of  # FORWARD
from osop_jax.cones.geometry import padded as padded  # FORWARD
