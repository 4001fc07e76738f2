"""The peers for a path of penalties, each as a function of a tolerance that gives a row a point."""

import functools
import importlib.util
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from experiments.bench.regression_peers import by_columns, liblinear
from experiments.datasets import Dataset

Solver = Callable[[float], np.ndarray]

# adelie asks for NumPy 1, but runs on NumPy 2: `make bench` installs it without its requirements.
PEERS = tuple(
    name
    for name in ("adelie", "glmstar", "scikit-learn", "celer")
    if name != "adelie" or importlib.util.find_spec(name)
)
# Importing adelie would otherwise tie this process to one core, for every solver.
os.environ.setdefault("OMP_PROC_BIND", "FALSE")

_MANY = 10**7
_MOST_GRAM_COLUMNS = 1000
# No alarm can stop glmstar where it cycles, so its passes may read only so many entries in all.
_MOST_READS = 10**11


def settings(peer: str, loss: str, data: Dataset, taus: np.ndarray) -> Iterator[tuple[str, Solver]]:
    """Each way of running a peer that may be its fastest, by name."""
    A, y = by_columns(data.natural()), data.y
    m, n = A.shape
    means = taus / m if loss == "lasso" else taus  # Most peers take the mean of either loss.
    if peer == "adelie":
        yield "default", functools.partial(_adelie, loss, A, y, means)
        if loss == "lasso" and n <= min(m, _MOST_GRAM_COLUMNS):
            yield "Gram", functools.partial(_adelie_by_gram, A, y, means)
    elif peer == "glmstar":
        yield "default", functools.partial(_glmstar, loss, A, y, means)
    elif peer == "celer":
        yield (
            "default",
            functools.partial(_celer, loss, A, y, means if loss == "lasso" else m * taus),
        )
    elif loss == "lasso":
        yield "default", functools.partial(_scikit_learn, A, y, means)
    else:
        yield "liblinear", functools.partial(_liblinear_loop, data.natural(), y, taus)


def _adelie(loss: str, A: Any, y: np.ndarray, alphas: np.ndarray, tol: float) -> np.ndarray:
    import adelie

    X = adelie.matrix.sparse(A) if scipy.sparse.issparse(A) else A
    model = adelie.glm.gaussian(y) if loss == "lasso" else adelie.glm.binomial(1.0 * (y > 0))
    whole_path = {"early_exit": False, "adev_tol": 1.0, "progress_bar": False}
    limits = {"tol": tol**2, "irls_tol": tol**2, "max_iters": _MANY}  # These bound squares.
    found = adelie.grpnet(X, model, lmda_path=alphas, intercept=False, **whole_path, **limits)
    return found.betas.toarray()


def _adelie_by_gram(A: Any, y: np.ndarray, alphas: np.ndarray, tol: float) -> np.ndarray:
    import adelie

    gram = A.T @ A / y.size
    gram = np.asfortranarray(gram.toarray() if scipy.sparse.issparse(gram) else gram)
    whole_path = {"early_exit": False, "rdev_tol": 0.0, "progress_bar": False}
    found = adelie.gaussian_cov(
        gram, A.T @ y / y.size, lmda_path=alphas, tol=tol**2, max_iters=_MANY, **whole_path
    )
    return found.betas.toarray()


def _glmstar(loss: str, A: Any, y: np.ndarray, alphas: np.ndarray, tol: float) -> np.ndarray:
    from glmnet import GaussNet, LogNet
    from glmnet.paths.fastnet import FastNetControl

    passes = min(_MANY, _MOST_READS // A.size)
    control = FastNetControl(fdev=0.0, devmax=1.0, thresh=tol**2, maxit=passes)
    model = (GaussNet if loss == "lasso" else LogNet)(
        lambda_values=alphas, standardize=False, fit_intercept=False, control=control
    )
    return model.fit(A, y if loss == "lasso" else 1 * (y > 0)).coefs_


def _celer(loss: str, A: Any, y: np.ndarray, alphas: np.ndarray, tol: float) -> np.ndarray:
    from celer import celer_path

    name = "lasso" if loss == "lasso" else "logreg"
    return celer_path(A, y, name, alphas=alphas, tol=tol)[1].T


def _scikit_learn(A: Any, y: np.ndarray, alphas: np.ndarray, tol: float) -> np.ndarray:
    from sklearn.linear_model import lasso_path

    return lasso_path(A, y, alphas=alphas, tol=tol, max_iter=10**6, copy_X=False)[1].T


def _liblinear_loop(A: Any, y: np.ndarray, taus: np.ndarray, tol: float) -> np.ndarray:
    """It has no warm start."""
    return np.array([liblinear(A, y, tau, tol).ravel() for tau in taus])
