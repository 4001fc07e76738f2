"""Two functions coupled by a linear constraint."""

from osop_jax.problems.admm.front import solve_admm
from osop_jax.splittings.admm.arguments import subproblem

__all__ = ["solve_admm", "subproblem"]
