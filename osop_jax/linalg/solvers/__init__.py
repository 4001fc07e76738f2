"""Factor-once solvers for KKT systems: dense, sparse and iterative."""

from osop_jax.linalg.solvers.base import KKTSolver
from osop_jax.linalg.solvers.cache import FACTORS
from osop_jax.linalg.solvers.choice import SolverLimits, choose_solver, kkt_solver
from osop_jax.linalg.solvers.fill import forget_patterns

__all__ = ["KKTSolver", "SolverLimits", "choose_solver", "clear_factor_cache", "kkt_solver"]


def clear_factor_cache() -> None:
    """Free the sparse factors, orderings and predictions of fill that the host keeps."""
    FACTORS.clear()
    forget_patterns()
