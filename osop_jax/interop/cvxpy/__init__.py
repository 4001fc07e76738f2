"""A solver for CVXPY, and CVXPY problems as differentiable JAX functions."""

try:
    import cvxpy  # noqa: F401
except ModuleNotFoundError as error:
    raise ImportError(
        'This module needs CVXPY. In your clone of osop_jax: pip install ".[cvxpy]"'
    ) from error

from osop_jax.interop.cvxpy.layer import Layer
from osop_jax.interop.cvxpy.solver import OSOP

__all__ = ["OSOP", "Layer"]
