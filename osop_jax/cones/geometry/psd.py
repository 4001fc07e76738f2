from osop_jax.cones.psd import Congruence as Congruence  # FORWARD
from osop_jax.cones.psd import SemidefiniteBatch as Semidefinite  # noqa: F401  # FORWARD
