"""The peers for Lasso and ℓ1-logistic regression, each as a function of a tolerance."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from experiments.datasets import Dataset

Solver = Callable[[float], np.ndarray]

PEERS = {"lasso": ("scikit-learn", "celer", "skglm"), "logistic": ("liblinear", "skglm")}


def by_columns(A: Any) -> Any:
    """The matrix in the order that coordinate descent works in."""
    return scipy.sparse.csc_matrix(A) if scipy.sparse.issparse(A) else np.asfortranarray(A)


def settings(peer: str, loss: str, data: Dataset, tau: float) -> Iterator[tuple[str, Solver]]:
    """Each way of running a peer that may be its fastest, by name.

    A peer gets the dense or sparse matrix that we get, but already in the order that it works in.
    """
    (m, n), A, y = data.A.shape, data.natural(), data.y
    by_rows, sparse = peer == "liblinear", scipy.sparse.issparse(A)
    A = A if by_rows else by_columns(A)
    if loss == "logistic":
        yield "default", functools.partial(liblinear if by_rows else _skglm_logistic, A, y, tau)
        return
    yield "default", functools.partial(_lasso, peer, A, y, tau / m)
    if peer == "scikit-learn" and not sparse and n <= m:
        yield "Gram", functools.partial(_lasso, peer, A, y, tau / m, precompute=True)
    if peer == "scikit-learn" and not sparse:
        yield "LARS", functools.partial(_lars, A, y, tau / m)


def _lasso(peer: str, A: Any, y: np.ndarray, alpha: float, tol: float, **more: Any) -> np.ndarray:
    if peer == "scikit-learn":
        from sklearn.linear_model import Lasso

        more |= {"max_iter": 10**6, "copy_X": False}
    elif peer == "celer":
        from celer import Lasso
    else:
        from skglm import Lasso
    return Lasso(alpha=alpha, fit_intercept=False, tol=tol, **more).fit(A, y).coef_


def _lars(A: np.ndarray, y: np.ndarray, alpha: float, tol: float) -> np.ndarray:
    """The homotopy is exact, so it has no use for a tolerance."""
    from sklearn.linear_model import LassoLars

    model = LassoLars(alpha=alpha, fit_intercept=False, max_iter=10**5, fit_path=False)
    return model.fit(A, y).coef_.ravel()


def liblinear(A: Any, y: np.ndarray, tau: float, tol: float) -> np.ndarray:
    """The ℓ1-logistic fit by scikit-learn's liblinear."""
    from sklearn.linear_model import LogisticRegression

    options = {"solver": "liblinear", "fit_intercept": False, "max_iter": 1000, "random_state": 0}
    model = LogisticRegression(C=1 / (len(y) * tau), l1_ratio=1, tol=tol, **options)
    return model.fit(A, y).coef_


def _skglm_logistic(A: Any, y: np.ndarray, tau: float, tol: float) -> np.ndarray:
    from skglm import SparseLogisticRegression

    return SparseLogisticRegression(alpha=tau, fit_intercept=False, tol=tol).fit(A, y).coef_
