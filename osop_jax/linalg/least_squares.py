from osop_jax.linalg.singular import MAX_DIRECT_SIZE as MAX_DIRECT_SIZE  # FORWARD
from osop_jax.linalg.singular import filtered_if_singular as filtered_if_singular  # FORWARD
from osop_jax.linalg.singular import pseudo_inverses as pseudo_inverses  # FORWARD
from osop_jax.linalg.singular import solve_by_filtering as solve_by_filtering  # FORWARD
from osop_jax.linalg.singular import (
    solve_by_normal_equations as solve_by_normal_equations,  # FORWARD
)
