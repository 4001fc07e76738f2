"""Factor-once solvers for KKT systems: dense, sparse and iterative."""

from osop_jax.linalg.solvers.base import KKTSolver
from osop_jax.linalg.solvers.cache import FACTORS
from osop_jax.linalg.solvers.choice import SolverLimits, choose_solver, kkt_solver

__all__ = ["KKTSolver", "SolverLimits", "choose_solver", "clear_factor_cache", "kkt_solver"]


def clear_factor_cache() -> None:
    """Free the sparse factors and orderings that the host keeps between solves."""
    FACTORS.clear()
