"""Convex optimisation in JAX by online-scaled operator splitting."""

from osop_jax.linalg import linear_operator, sparse
from osop_jax.solution import History, Solution, SolveWarning, Status

__all__ = [
    "History",
    "Solution",
    "SolveWarning",
    "Status",
    "linear_operator",
    "sparse",
]
