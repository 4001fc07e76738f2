"""Convex optimisation in JAX by online-scaled operator splitting."""

from osop_jax import functions, methods, scaling, theory
from osop_jax.linalg import linear_operator, sparse
from osop_jax.problems.admm import solve_admm, subproblem
from osop_jax.problems.composite import solve
from osop_jax.problems.qp import solve_qp
from osop_jax.problems.regression import lasso_path, logistic_path, solve_lasso, solve_logistic
from osop_jax.solution import History, Solution, SolveWarning, Status
from osop_jax.splittings.envelopes import dre, fbe, moreau

__all__ = [
    "History",
    "Solution",
    "SolveWarning",
    "Status",
    "dre",
    "fbe",
    "functions",
    "lasso_path",
    "linear_operator",
    "logistic_path",
    "methods",
    "moreau",
    "scaling",
    "solve",
    "solve_admm",
    "solve_lasso",
    "solve_logistic",
    "solve_qp",
    "sparse",
    "subproblem",
    "theory",
]
