"""The Lasso, with its `alpha` chosen by cross-validation."""

import dataclasses
import numbers
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import RegressorMixin
from sklearn.model_selection import check_cv

import osop_jax as osop
from osop_jax.interop.fits import extended, padded
from osop_jax.interop.host import solve_in_float64
from osop_jax.interop.sklearn.base import LinearModel, check_range, check_status


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class LassoCV(RegressorMixin, LinearModel):
    """`Lasso` at the `alpha` whose mean squared error on the held-out folds is least.

    A fold is a path on all samples, in which those held out have no weight. So the folds and the
    last fit share one program.

    Args:
        eps: The least `alpha` over the largest, which is where the solution becomes zero.
        alphas: How many to try, evenly spaced in their logarithms; or their values.
        cv: As in scikit-learn: by default 5 folds, or their number, a splitter or the splits.

    The other arguments are those of `Lasso`.

    Attributes:
        alpha_, alphas_, mse_path_, coef_, intercept_, dual_gap_, n_iter_: As in scikit-learn.
    """

    eps: float = 1e-3
    alphas: Any = 100
    cv: Any = None
    tol: float = 1e-6

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to dense or sparse `X`, and one target `y`."""
        options = self._options()
        X, y, weights = self._numeric_data(X, y, sample_weight)
        weights = np.ones(y.size) if weights is None else weights
        alphas = self._grid(X, y, weights / weights.sum())
        A, b, _ = padded(X, y, weights)

        def path_on(shares: np.ndarray, taus: np.ndarray) -> Any:
            shares = extended(shares / shares.sum(), len(b))
            path = solve_in_float64(osop.lasso_path, A, b, taus, sample_weight=shares, **options)
            return dataclasses.replace(path, x=path.x[:, : X.shape[1]])

        errors = []
        for train, test in check_cv(self.cv).split(X, y):
            counts = np.bincount(np.arange(y.size)[train], minlength=y.size)
            if not (counts @ weights and weights[test].any()):
                raise ValueError("`sample_weight` is zero on one side of a split of `cv`.")
            path = path_on(counts * weights, alphas)
            check_status(_point(path, np.argmax(path.status)))
            misfits = X[test] @ path.x.T + path.intercept - y[test, None]
            errors.append(np.average(misfits**2, axis=0, weights=weights[test]))

        self.alphas_ = alphas
        self.mse_path_ = np.transpose(errors)
        best = np.argmin(self.mse_path_.mean(axis=1))
        self.alpha_ = alphas[best]
        # A point that repeats the one before it takes no iteration.
        path = path_on(weights, np.maximum(alphas, self.alpha_))
        fit = _point(path, best)
        check_status(fit)
        self.coef_ = np.array(fit.x)
        self.intercept_ = float(fit.intercept)
        self.dual_gap_ = float(fit.residual * fit.value)
        self.n_iter_ = max(int(path.iterations.sum()), 1)
        return self

    def _grid(self, X: Any, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The values of `alpha`, in falling order."""
        check_range(self.eps, "eps", 1)
        if not isinstance(self.alphas, numbers.Integral):
            given = np.asarray(self.alphas, float)
            if not (given.ndim == 1 and given.size and np.all((given >= 0) & (given < np.inf))):
                raise ValueError("`alphas` must be a count, or a list of finite numbers from 0 up.")
            return np.sort(given)[::-1]
        if int(self.alphas) < 1 or not self.eps:
            raise ValueError("`alphas` must be at least 1, and `eps` above 0.")
        centred = y - self.fit_intercept * (shares @ y)
        largest = np.abs((shares * centred) @ X).max() or np.finfo(float).resolution
        return np.geomspace(largest, self.eps * largest, int(self.alphas))

    def predict(self, X: Any) -> np.ndarray:
        """`X @ coef_ + intercept_`."""
        return self._scores(X)


def _point(path: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], path)
