from osop_jax.linalg.solvers.bordered import Bordered as Bordered  # FORWARD
from osop_jax.linalg.solvers.bordered import Padded as Padded  # FORWARD
