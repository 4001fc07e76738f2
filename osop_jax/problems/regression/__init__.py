"""Lasso and ℓ1-logistic regression."""

from osop_jax.problems.regression.front import solve_lasso, solve_logistic
from osop_jax.problems.regression.path import lasso_path, logistic_path

__all__ = ["lasso_path", "logistic_path", "solve_lasso", "solve_logistic"]
