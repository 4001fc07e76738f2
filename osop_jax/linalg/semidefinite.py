from osop_jax.linalg.singular import solve_semidefinite as solve_semidefinite  # FORWARD
