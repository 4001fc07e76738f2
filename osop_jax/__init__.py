"""Convex optimisation in JAX by online-scaled operator splitting."""

from osop_jax import cones, core, functions, methods, operators, scaling, theory
from osop_jax.admm.general import subproblem
from osop_jax.admm.problem import ADMMSolution
from osop_jax.api.general import solve, solve_problem
from osop_jax.api.paths import lasso_path, logistic_path, multinomial_path, poisson_path
from osop_jax.api.programs import solve_conic, solve_qp
from osop_jax.api.regression import solve_lasso, solve_logistic, solve_multinomial, solve_poisson
from osop_jax.api.two_block import solve_admm
from osop_jax.backend.compile import enable_compilation_cache
from osop_jax.backend.platform import route_for
from osop_jax.composite.problem import CompositeSolution
from osop_jax.composite.splitting import dre, fbe, moreau
from osop_jax.cones import Cones
from osop_jax.core.solution import History, Solution, SolveWarning, Status
from osop_jax.families import learn
from osop_jax.io.storage import load, save
from osop_jax.linalg import linear_operator, sparse
from osop_jax.programs.conic.problem import ConicSolution
from osop_jax.programs.qp.problem import QPSolution
from osop_jax.regression.problem import RegressionSolution
from osop_jax.terms.problem import TermsSolution

__all__ = [
    "ADMMSolution",
    "CompositeSolution",
    "Cones",
    "ConicSolution",
    "History",
    "QPSolution",
    "RegressionSolution",
    "Solution",
    "SolveWarning",
    "Status",
    "TermsSolution",
    "cones",
    "core",
    "dre",
    "enable_compilation_cache",
    "fbe",
    "functions",
    "lasso_path",
    "learn",
    "linear_operator",
    "load",
    "logistic_path",
    "methods",
    "moreau",
    "multinomial_path",
    "operators",
    "poisson_path",
    "route_for",
    "save",
    "scaling",
    "solve",
    "solve_admm",
    "solve_conic",
    "solve_lasso",
    "solve_logistic",
    "solve_multinomial",
    "solve_poisson",
    "solve_problem",
    "solve_qp",
    "sparse",
    "subproblem",
    "theory",
]
