"""scikit-learn estimators. They compute in float64, and leave JAX's settings as they are."""

import importlib.util

if importlib.util.find_spec("sklearn") is None:
    raise ImportError(
        'These estimators need scikit-learn. In your clone of osop_jax: pip install ".[sklearn]"'
    )

from osop_jax.interop.sklearn.cross_validation import LassoCV
from osop_jax.interop.sklearn.least_squares import (
    ElasticNet,
    GroupLasso,
    Lasso,
    MCPRegression,
    MultiTaskLasso,
    SCADRegression,
)
from osop_jax.interop.sklearn.likelihoods import SparseLogisticRegression, SparsePoissonRegression

__all__ = [
    "ElasticNet",
    "GroupLasso",
    "Lasso",
    "LassoCV",
    "MCPRegression",
    "MultiTaskLasso",
    "SCADRegression",
    "SparseLogisticRegression",
    "SparsePoissonRegression",
]
