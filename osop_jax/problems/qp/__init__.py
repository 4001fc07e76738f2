"""Convex quadratic programs."""

from osop_jax.problems.qp.front import solve_qp

__all__ = ["solve_qp"]
