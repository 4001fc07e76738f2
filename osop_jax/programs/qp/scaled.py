from osop_jax.programs.scaled import Candidate as PrimalDual  # noqa: F401  # FORWARD
from osop_jax.programs.scaled import ScaledProgram as ScaledQP  # noqa: F401  # FORWARD
