from osop_jax.linalg.solvers.dense import SmallSolver as SmallSolver  # FORWARD
from osop_jax.linalg.solvers.dense import is_small as is_small  # FORWARD
